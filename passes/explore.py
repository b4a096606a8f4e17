"""The search behind `best`: tries several starting points, and anneals the most promising.

1. The starts share pairs greedily: in the graph as given, in its transpose, and after taking out row scales
   or row differences. Short anneals pick one of them.
2. The chains anneal it side by side. They meet after fixed numbers of steps, and those that lag take over the
   leader's graph.
3. A small graph then gets a search over values, in search/value_sets.py. Its graphs tend to be deep.

The third step is for maps such as those of fast matrix multiplication, whose many rows depend on each other.
One row can then be computed from others through terms that cancel, and no repeated pair shows that. A wide
map has such relations between its columns, so the step runs on the transpose and reverses the edges after.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cse_compiler.base.errors import CompileError
from cse_compiler.ir.evaluate import flattened
from cse_compiler.ir.rewrite import Draft
from cse_compiler.ir.row_scales import scales_in_sums
from cse_compiler.ir.stats import count_multiplies, depths
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.base import register_pass
from cse_compiler.passes.factor_scales import FactorScales
from cse_compiler.passes.refine import Refine, adder_cost, standard_steps, within_depth
from cse_compiler.passes.row_differences import RowDifferences
from cse_compiler.passes.search.native import Seed
from cse_compiler.passes.search.pacing import Duration
from cse_compiler.passes.search.value_sets import ValueSet, walk
from cse_compiler.passes.shift_add import signed_digits
from cse_compiler.passes.top_down import TopDown

_NEAR = 1.12  # starts that cost more than this times the best are dropped unannealed
_HEATS, _WEIGHED_HEATS = (0.08, 0.06), (0.15, 0.15)  # shares of the rounds that thin out the starts
# Heat melts a regular structure, such as a DCT's butterflies, for good. The sign is that a brief and
# therefore cool anneal beats the longer ones; then the search stays cool.
_PROBE, _COOL = 0.002, 0.1
_WALK = 0.6  # the share of the search over values, where a graph is small enough for it
_SEARCHED = 0.96  # a given graph that costs less than this times any fresh start has been searched before
_RIPE = 0.99  # unless a brief anneal still takes it below this share
_REHEAT = 0.6  # such a graph is annealed this much cooler, so that it keeps what it has


@register_pass
@dataclass(frozen=True)
class Explore(Refine):
    name = "explore"
    effort: float = 1.0
    cancel: bool = True
    chains: int = 0  # searches that run side by side; 0 for two, or for one with `input_bits`

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require("chains", 0, 256)

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        clock = Duration.of(0, self.seconds)
        starts = self._starts(sum_list)
        steps = (standard_steps if self.input_bits else _chain_steps)(starts[0].adders)
        duration = replace(clock, steps=int(self.effort * steps))
        chains = self.chains or (1 if self.input_bits else 2)
        seeds: list[Seed] = [(seed, chain) if chain else seed for chain in range(chains)]
        probes = [] if self.input_bits else self._annealed(starts[:1], [seed], duration.part(_PROBE))
        if not (probes and _is_searched(starts, sum_list) and probes[0].adders > _RIPE * starts[0].adders):
            starts, duration = self._thinned(starts, seed, duration)
            melts = any(_cost(probe) < _cost(starts[0]) for probe in probes)
            starts, heat = (probes, _COOL) if melts else (starts, 1.0)
        else:
            heat = _REHEAT
        found = starts[:1]
        may_walk = self.cancel and not (self.depth or self.input_bits or count_multiplies(found[0]))
        small = may_walk and ValueSet(_tall(found[0]), seed).usable
        annealing = duration.part(1 - _WALK) if small else duration
        found += self._annealed(found * len(seeds), seeds, annealing, heat, select=True)
        if small:
            found += _walked(sorted(found, key=_cost), seeds, duration.rest(1 - _WALK))
        return min(found, key=self._price)

    def _thinned(
        self, starts: list[SumList], seed: int, duration: Duration
    ) -> tuple[list[SumList], Duration]:
        """The starts that do best in short anneals, and what is left of the duration."""
        shares = _WEIGHED_HEATS if self.input_bits else _HEATS
        for turn, share in enumerate(shares):
            if len(starts) > 1 or not turn or self.input_bits:
                heat = replace(duration.part(share), steps=int(duration.steps * share / len(starts)))
                starts = sorted(self._annealed(starts, [seed] * len(starts), heat), key=self._price)
                starts = starts[: (len(starts) + 2) // 3]
        return starts, duration.rest(sum(shares))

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
        if self._price(sum_list) < min(map(self._price, starts)) and (
            not self.depth or depths(sum_list).max() <= self.depth
        ):
            starts.append(sum_list)  # sharing more has made it deeper or wider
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


def _chain_steps(adders: int) -> int:
    """The steps of each chain at effort 1: few for small graphs, level in the middle, then in proportion."""
    return min(300 * adders**3, 3_000_000 * adders, max(2_500_000_000, 150_000 * adders))


def _is_searched(starts: list[SumList], given: SumList) -> bool:
    best, *others = (_cost(start)[0] for start in starts)
    return given.shared > 0 and _cost(given)[0] * _SEARCHED < best < _SEARCHED * min(others, default=np.inf)


def _tall(sum_list: SumList) -> SumList:
    """The side with more rows than columns: only its rows depend on each other."""
    return _transposed(sum_list) if sum_list.rows < sum_list.columns else sum_list


def _walked(graphs: list[SumList], seeds: Sequence[Seed], duration: Duration) -> list[SumList]:
    """Search over values, from the first graph that allows it."""
    start = next(graph for graph in graphs if ValueSet(_tall(graph), 0).usable)
    found = walk([ValueSet(_tall(start), seed) for seed in seeds], duration)
    return [_transposed(found) if start.rows < start.columns else found]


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
