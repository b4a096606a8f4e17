"""The search behind `best`: tries several starting points, and anneals the most promising."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cse_compiler.base.errors import CompileError
from cse_compiler.ir.evaluate import flattened
from cse_compiler.ir.rewrite import Draft
from cse_compiler.ir.row_scales import scales_in_sums
from cse_compiler.ir.stats import count_multiplies
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.base import register_pass
from cse_compiler.passes.factor_scales import FactorScales
from cse_compiler.passes.refine import Refine, adder_cost, refine, standard_steps, within_depth
from cse_compiler.passes.row_differences import RowDifferences
from cse_compiler.passes.shift_add import signed_digits
from cse_compiler.passes.top_down import TopDown

_NEAR = 1.12  # starts that cost more than this times the best are dropped unannealed
_HEATS = (0.15, 0.15)  # shares of the steps for the rounds that thin out the starts


@register_pass
@dataclass(frozen=True)
class Explore(Refine):
    name = "explore"
    effort: float = 1.0
    cancel: bool = True

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        starts = self._starts(sum_list)
        steps = int(self.effort * standard_steps(starts[0].adders))
        for share in _HEATS:
            each = int(steps * share / len(starts))
            starts = sorted(
                (refine(start, each, self.cancel, self.depth, seed, self.input_bits) for start in starts),
                key=self._price,
            )
            starts = starts[: (len(starts) + 2) // 3]
        return refine(
            starts[0], int(steps * (1 - sum(_HEATS))), self.cancel, self.depth, seed, self.input_bits
        )

    def _starts(self, sum_list: SumList) -> list[SumList]:
        """Best first. A start may not buy fewer multiplies with more adders."""
        given = _greedy(sum_list)
        starts = [given]
        for start in self._from_scratch(flattened(sum_list), digits=count_multiplies(sum_list) == 0):
            trades = start.adders > given.adders and count_multiplies(start) < count_multiplies(given)
            if not trades and _cost(start) not in map(_cost, starts):
                starts.append(start)
        if self.depth:
            starts = _that_fit(starts, self.depth)
        starts.sort(key=self._price)
        most = _NEAR * self._price(starts[0])[0]
        return [start for start in starts if self._price(start)[0] <= most]

    def _price(self, sum_list: SumList) -> tuple[int, int]:
        """`_cost` in the search's unit. A multiply counts as an adder as wide as an input."""
        adders = adder_cost(sum_list, self.input_bits)
        return adders + max(1, self.input_bits) * count_multiplies(sum_list), adders

    def _from_scratch(self, flat: SumList, digits: bool) -> Iterator[SumList]:
        for transposed in False, True:
            side = flattened(_transposed(flat)) if transposed else flat
            forms = [side]
            if (scaled := FactorScales().rewrite(side, 0)) is not side:
                forms.append(scales_in_sums(scaled))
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


def _greedy(sum_list: SumList) -> SumList:
    return TopDown(shifts=True).rewrite(sum_list, 0)


def _cost(sum_list: SumList) -> tuple[int, int]:
    return sum_list.adders + count_multiplies(sum_list), sum_list.adders


def _that_fit(starts: list[SumList], depth: int) -> list[SumList]:
    fitting, refusal = [], None
    for start in starts:
        try:
            fitting.append(within_depth(start, depth))
        except CompileError as error:
            refusal = refusal or error
    if refusal and not fitting:
        raise refusal
    return fitting


def _transposed(sum_list: SumList) -> SumList:
    """Reversing every edge gives a graph for Tᵀ whose adders differ only by rows − columns."""
    draft = Draft.empty(SumList.zero(sum_list.columns, sum_list.rows, sum_list.dtype, sum_list.weights.dtype))
    shared = draft.new_sums(sum_list.shared)
    read_as = np.concatenate([sum_list.rows + shared, np.arange(sum_list.rows)])
    draft.add(sum_list.sources, read_as[sum_list.owners], sum_list.weights)
    return draft.finish()
