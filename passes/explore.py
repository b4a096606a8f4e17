"""The search behind `best`: tries several starting points, and anneals the most promising."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from cse_compiler.passes.base import register_pass
from cse_compiler.passes.factor_scales import FactorScales
from cse_compiler.passes.refine import Refine, refine, standard_steps, within_depth
from cse_compiler.passes.row_differences import RowDifferences
from cse_compiler.passes.shift_add import signed_digits
from cse_compiler.passes.top_down import TopDown

from cse_compiler.errors import CompileError
from cse_compiler.ir.evaluate import flattened
from cse_compiler.ir.network import Network
from cse_compiler.ir.rewrite import Draft
from cse_compiler.ir.stats import count_multiplies

_NEAR = 1.12  # starts that cost more than this times the best are dropped unannealed
_HEATS = (0.15, 0.15)  # shares of the steps for the rounds that thin out the starts


@register_pass
@dataclass(frozen=True)
class Explore(Refine):
    name = "explore"
    effort: float = 1.0
    cancel: bool = True

    def rewrite(self, network: Network, seed: int) -> Network:
        starts = self._starts(network)
        steps = int(self.effort * standard_steps(starts[0].adders))
        for share in _HEATS:
            each = int(steps * share / len(starts))
            starts = sorted(
                (refine(start, each, self.cancel, self.depth, seed) for start in starts), key=_cost
            )
            starts = starts[: (len(starts) + 2) // 3]
        return refine(starts[0], int(steps * (1 - sum(_HEATS))), self.cancel, self.depth, seed)

    def _starts(self, network: Network) -> list[Network]:
        """Best first. A start may not buy fewer multiplies with more adders."""
        given = _greedy(network)
        starts = [given]
        for start in self._from_scratch(flattened(network), digits=count_multiplies(network) == 0):
            trades = start.adders > given.adders and count_multiplies(start) < count_multiplies(given)
            if not trades and _cost(start) not in map(_cost, starts):
                starts.append(start)
        if self.depth:
            starts = _that_fit(starts, self.depth)
        starts.sort(key=_cost)
        return [start for start in starts if _cost(start)[0] <= _NEAR * _cost(starts[0])[0]]

    def _from_scratch(self, flat: Network, digits: bool) -> Iterator[Network]:
        for transposed in False, True:
            side = flattened(_transposed(flat)) if transposed else flat
            forms = [side]
            if (scaled := FactorScales().rewrite(side, 0)) is not side:
                forms.append(scaled)
            if self.cancel:
                margin = side.adders // (8 * side.rows)
                forms += [
                    RowDifferences(digits, common, margin).rewrite(side, 0)
                    for common, margin in dict.fromkeys([(False, 0), (False, margin), (True, margin)])
                ]
            for form in {len(form.sources): form for form in reversed(forms)}.values():
                start = _greedy(signed_digits(form) if digits else form)
                if not (digits and count_multiplies(start)):
                    yield _transposed(start) if transposed else start


def _greedy(network: Network) -> Network:
    return TopDown(shifts=True).rewrite(network, 0)


def _cost(network: Network) -> tuple[int, int]:
    return network.adders + count_multiplies(network), network.adders


def _that_fit(starts: list[Network], depth: int) -> list[Network]:
    fitting, refusal = [], None
    for start in starts:
        try:
            fitting.append(within_depth(start, depth))
        except CompileError as error:
            refusal = refusal or error
    if refusal and not fitting:
        raise refusal
    return fitting


def _transposed(network: Network) -> Network:
    """Reversing every edge gives a graph for Tᵀ whose adders differ only by rows − columns."""
    draft = Draft.empty(Network.zero(network.columns, network.rows, network.dtype, network.weights.dtype))
    shared = draft.new_sums(network.shared)
    read_as = np.concatenate([network.rows + shared, np.arange(network.rows)])
    draft.add(network.sources, read_as[network.owners], network.weights)
    return draft.finish()
