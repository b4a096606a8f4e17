"""Local search for fewer adders, with an optional limit on depth."""

from dataclasses import dataclass, replace

import numpy as np

from cse_compiler.base.arrays import is_power_of_two
from cse_compiler.base.errors import CompileError
from cse_compiler.base.limits import Extent
from cse_compiler.ir.evaluate import flattened
from cse_compiler.ir.rewrite import Draft
from cse_compiler.ir.stats import count_multiplies, depths
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.base import ArrayPass, Pass, register_pass
from cse_compiler.passes.search import editing
from cse_compiler.passes.search.annealing import anneal
from cse_compiler.passes.search.narrowing import adder_bits, narrow
from cse_compiler.passes.search.native import progress
from cse_compiler.passes.search.shifted_sums import ShiftedSums
from cse_compiler.passes.search.widths import widths_of

MAX_DEPTH = 60
_SLICE = 10_000_000  # steps between two returns to Python
_FIRST_ODDS, _LAST_ODDS = 0.02, 0.0007  # of accepting a move that costs an adder
_FIRST_WEIGHED_ODDS, _LAST_WEIGHED_ODDS = (0.03, 0.4), (0.001, 0.11)  # by width: an adder, and a bit


@register_pass
@dataclass(frozen=True)
class Refine(ArrayPass):
    name = "refine"
    effort: float = 0.2  # search steps, as a multiple of what `best` takes
    cancel: bool = False  # may add a term to cancel it later
    depth: int = 0  # the most adders on any path; 0 for no limit
    input_bits: int = 0  # weigh each adder by its width, for inputs this wide; 0 counts adders

    def __post_init__(self) -> None:
        self.require("effort", 0, 10_000)
        self.require("depth", 0, MAX_DEPTH)
        self.require("input_bits", 0, 64)

    def check_extent(self, extent: Extent) -> None:
        if extent.rows + extent.columns > editing.MAX_SIGNALS:
            raise CompileError(
                f"{self.name} handles {editing.MAX_SIGNALS:,} inputs, products and sums, and T has "
                f"{extent.rows + extent.columns:,} rows and columns; use top-down"
            )

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        steps = int(self.effort * standard_steps(sum_list.adders))
        return refine(sum_list, steps, self.cancel, self.depth, seed, self.input_bits)


def weighing_widths(steps: list[Pass], input_bits: int) -> list[Pass]:
    """A pipeline for hardware: each search that was not given `input_bits` gets these."""
    return [
        replace(step, input_bits=step.input_bits or input_bits) if isinstance(step, Refine) else step
        for step in steps
    ]


def standard_steps(adders: int) -> int:
    """The steps of effort 1: few for toy graphs, level over the middle sizes, then in proportion."""
    return min(300 * adders**3, max(1_500_000_000, 300_000 * adders))


def refine(
    sum_list: SumList, steps: int, cancel: bool, depth: int, seed: int, input_bits: int = 0
) -> SumList:
    if depth:
        sum_list = within_depth(sum_list, depth)
    sums = ShiftedSums.split(sum_list, shifts=True)
    nodes, pool, state = editing.load(sums, seed)
    if depth:
        nodes["depth"][: sums.first_product] = depths(sum_list)
        is_product = sums.owners >= sums.first_product
        nodes["depth"][sums.owners[is_product]] = nodes["depth"][sums.signals[is_product]]
    marks = np.zeros(len(nodes), np.int64)
    slices = max(20, steps // _SLICE)
    odds = np.geomspace(_FIRST_ODDS, _LAST_ODDS, slices)
    bit_odds = np.zeros(slices)
    if input_bits:
        odds, bit_odds = np.geomspace(_FIRST_WEIGHED_ODDS, _LAST_WEIGHED_ODDS, slices).T
    odds[-slices // 20 :] = bit_odds[-slices // 20 :] = 0
    widths = widths_of(nodes, input_bits) if input_bits else None
    with progress("refine", slices, " slices") as bar:
        for chance, bit_chance in (np.column_stack([odds, bit_odds]) * 2**20).astype(int).tolist():
            if widths:
                narrow(nodes, pool, state, marks, widths, steps // slices, chance, bit_chance, cancel, depth)
            else:
                anneal(nodes, pool, state, marks, steps // slices, chance, cancel, depth)
            bar.set_postfix_str(f"{state['adders'][0]} adders", refresh=False)
            bar.update()
    refined = editing.unload(sums, nodes, pool).join()
    return refined if adder_cost(refined, input_bits) < adder_cost(sum_list, input_bits) else sum_list


def adder_cost(sum_list: SumList, input_bits: int) -> int:
    """What the search lowers: the adders, or with `input_bits` their bits."""
    return adder_bits(sum_list, input_bits) if input_bits else sum_list.adders


def within_depth(sum_list: SumList, limit: int) -> SumList:
    """Unfold the deepest operand of each sum that is too deep, until none is."""
    while (depth := depths(sum_list)).max() > limit:
        owners = sum_list.owners
        too_deep = (depth[sum_list.columns + owners] > limit) & (sum_list.sources >= sum_list.columns)
        too_deep &= is_power_of_two(sum_list.weights)
        if not too_deep.any():
            flat = flattened(sum_list)
            allowed = flat if count_multiplies(sum_list) or not count_multiplies(flat) else sum_list
            if (least := depths(allowed).max()) <= limit:
                return allowed
            raise CompileError(f"depth={limit} is too small: the longest row alone needs depth {least}")
        terms = np.flatnonzero(too_deep)
        terms = terms[np.lexsort((-depth[sum_list.sources[terms]], owners[terms]))]
        draft = Draft(sum_list)
        draft.substitute(terms[np.flatnonzero(np.diff(owners[terms], prepend=-1))])
        sum_list = draft.finish()
    return sum_list
