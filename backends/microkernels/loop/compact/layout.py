"""A schedule with its types, and what it costs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.indexing import Indexing
from cse_compiler.backends.microkernels.loop.schedule import Schedule
from cse_compiler.base.arrays import Array, DType, narrowest
from cse_compiler.ir.sum_list import SumList

PAIRS = (2, 0, 0), (1, 1, 0)  # the plus, minus and weighted steps of most shared sums


@dataclass(frozen=True)
class CompactLayout:
    sum_list: SumList
    job: Job
    core: Indexing
    slot_dtype: DType
    schedule: Schedule

    @property
    def unit(self) -> int:
        """The bytes that an item counts in."""
        return self.slot_dtype.itemsize if self.core.scales_index else 1

    @cached_property
    def runs(self) -> Array:
        return np.concatenate(self.schedule.runs)

    @cached_property
    def arrays(self) -> dict[str, Array]:
        schedule = self.schedule
        items, is_row = np.concatenate(schedule.items), np.concatenate(schedule.is_row)
        return {
            "items": narrowest(items[~is_row] * (self.slot_dtype.itemsize // self.unit)),
            "rows": narrowest(items[is_row]),
            "weights": self.job.stored(np.concatenate(schedule.weights)),
            "runs": narrowest(self.runs),
            "phases": narrowest(np.array(schedule.phases)),
        }

    def is_pair(self, shape: tuple[int, int, int]) -> Array:
        """For each run, whether it has shared sums of this shape, which need no inner loops."""
        matches: Array = (self.runs[:, 1:] == (*shape, 0)).all(axis=1)
        return matches

    @property
    def cycles(self) -> float:
        """For one vector, without the output stage."""
        core, costs, block = self.core, self.job.costs, self.schedule.block
        blocks, plus, minus, weighted, final = self.runs.T
        kinds = int(self.runs[:, 1:4].any(axis=0).sum())
        product = core.product if self.job.target.has_multiplier else costs.soft_product
        looping = (plus + minus + weighted) * (core.turn + 1) + kinds * costs.compact_walk
        looping = looping + block * (1 + costs.compact_row * final) + costs.compact_block
        a_block = block * ((plus + minus + weighted + 1) * core.fetch + weighted * product) + np.where(
            sum(map(self.is_pair, PAIRS)), core.turn + 1 - 2 * block, looping
        )
        copying = costs.compact_column * self.sum_list.columns + 2 * costs.compact_row * self.sum_list.rows
        return float(blocks @ a_block) + costs.compact_run * len(self.runs) + copying + 60
