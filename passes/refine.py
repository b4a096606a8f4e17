"""Local search for fewer adders, with an optional limit on depth."""

from collections.abc import Sequence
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
from cse_compiler.passes.search.chains import Chain, anneal_chains
from cse_compiler.passes.search.narrowing import adder_bits
from cse_compiler.passes.search.native import Seed
from cse_compiler.passes.search.pacing import Duration

MAX_DEPTH = 60


@register_pass
@dataclass(frozen=True)
class Refine(ArrayPass):
    name = "refine"
    effort: float = 0.2  # search steps, as a multiple of `standard_steps`
    cancel: bool = False  # may add a term to cancel it later
    depth: int = 0  # the most adders on any path; 0 for no limit
    input_bits: int = 0  # weigh each adder by its width, for inputs this wide; 0 counts adders
    seconds: float = 0.0  # search for this long, whatever the effort; the result then depends on the machine

    def __post_init__(self) -> None:
        self.require("effort", 0, 10_000)
        self.require("depth", 0, MAX_DEPTH)
        self.require("input_bits", 0, 64)
        self.require("seconds", 0, 10_000_000)

    def check_extent(self, extent: Extent) -> None:
        if extent.rows + extent.columns > editing.MAX_SIGNALS:
            raise CompileError(
                f"{self.name} handles {editing.MAX_SIGNALS:,} inputs, products and sums, and T has "
                f"{extent.rows + extent.columns:,} rows and columns; use top-down"
            )

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        duration = Duration.of(self.effort * standard_steps(sum_list.adders), self.seconds)
        start = within_depth(sum_list, self.depth) if self.depth else sum_list
        return self._annealed([start], [seed], duration)[0]

    def _annealed(
        self,
        starts: list[SumList],
        seeds: Sequence[Seed],
        duration: Duration,
        heat: float = 1,
        select: bool = False,
    ) -> list[SumList]:
        """Anneal the starts side by side; none gets worse. With `select` they are one graph, and compete."""
        chains = [
            Chain(start, seed, self.cancel, self.depth, self.input_bits)
            for start, seed in zip(starts, seeds, strict=True)
        ]
        anneal_chains(chains, duration, heat, select)
        return [
            min(start, chain.graph(), key=lambda graph: adder_cost(graph, self.input_bits))
            for start, chain in zip(starts, chains, strict=True)
        ]


def weighing_widths(steps: list[Pass], input_bits: int) -> list[Pass]:
    """A pipeline for hardware: each search that was not given `input_bits` gets these."""
    return [
        replace(step, input_bits=step.input_bits or input_bits) if isinstance(step, Refine) else step
        for step in steps
    ]


def standard_steps(adders: int) -> int:
    """The steps of effort 1: few for toy graphs, level over the middle sizes, then in proportion."""
    return min(300 * adders**3, max(1_500_000_000, 300_000 * adders))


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
