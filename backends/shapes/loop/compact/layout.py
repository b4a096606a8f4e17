"""A schedule with its types, what it costs, and the passes and phases that are best within a budget."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import cast

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.indexing import FRAME_BYTES, Indexing, batch_bytes, indexing_of, merit
from cse_compiler.backends.shapes.loop.schedule import Schedule, schedule_of
from cse_compiler.base.arrays import Array, DType, narrowest
from cse_compiler.ir.ranges import Ranges, signal_ranges
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.base import ArrayPass
from cse_compiler.passes.pipeline import parse_pipeline
from cse_compiler.passes.share_products import ShareProducts

PAIRS = (2, 0, 0), (1, 1, 0)  # the plus, minus and weighted steps of most shared sums
_USES = 4  # a shared sum costs as much as three terms
_ROOMY = 16_384  # bytes of slots, beyond which more gain nothing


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

    @property
    def flash(self) -> float:
        code = 13 * self.schedule.block * self.core.fetch_bytes + 130 * self.core.instruction_bytes
        return sum(array.nbytes for array in self.arrays.values()) + code

    @property
    def ram(self) -> int:
        slots = self.schedule.slots * self.slot_dtype.itemsize
        return slots + _ram_besides_slots(self.sum_list, self.job)


def applies(sum_list: SumList, job: Job) -> bool:
    return not job.target.hosted and indexing_of(job) is not None and len(sum_list.sources) > 0


def best_layout(sum_list: SumList, job: Job) -> CompactLayout:
    """Phases either fill the RAM, or are so small that a byte names a slot."""
    core, slot_dtype = _core(job), _slot_dtype(sum_list, job)
    layouts = [
        CompactLayout(sum_list, job, core, slot_dtype, schedule_of(sum_list, block, slots, carry=False))
        for slots in _phase_sizes(sum_list, job, slot_dtype)
        for block in sorted({min(core.totals, most, sum_list.rows) for most in (4, 8)})
    ]
    return min(layouts, key=lambda layout: merit(layout, sum_list, job))


@lru_cache(maxsize=1)
def best_passes(profile: Profile, job: Job) -> tuple[CompactLayout, str]:
    """Layers for these cores are small, so each likely pipeline is tried."""
    given = profile.sum_list
    sharings: list[list[ArrayPass]] = [[]]
    if not profile.final and profile.pair_repeats >= 0.2:
        for slots in _phase_sizes(given, job, _slot_dtype(given, job)):
            columns = max(1, min(256, slots // 2))
            # By name, since importing this pass loads numba, which opening a saved kernel must not.
            panels = parse_pipeline(f"panels{{columns={columns},sums={slots - columns},uses={_USES}}}")
            sharings.append(cast(list[ArrayPass], panels))
    products = ShareProducts(uses=8 if job.target.has_multiplier else 2)
    tried = []
    for steps in sharings:
        shared = steps[0].rewrite(given, 0) if steps else given
        tried.append((best_layout(shared, job), steps))
        if (multiplied := products.rewrite(shared, 0)).shared > shared.shared:
            tried.append((best_layout(multiplied, job), [*steps, products]))
    layout, steps = min(tried, key=lambda one: merit(one[0], given, job))
    return layout, ",".join(map(str, steps)) or "none"


def _core(job: Job) -> Indexing:
    core = indexing_of(job)
    assert core is not None, "`applies` was asked first"
    return core


def _slot_dtype(sum_list: SumList, job: Job) -> DType:
    signals = Ranges(*(ends[: sum_list.signals] for ends in signal_ranges(sum_list, job.x_range)))
    return np.dtype(np.int16) if signals.hull().fits(np.int16) else job.sum_dtype


def _ram_besides_slots(sum_list: SumList, job: Job) -> int:
    return sum_list.rows * job.sum_dtype.itemsize + batch_bytes(sum_list, job) + FRAME_BYTES


def _phase_sizes(sum_list: SumList, job: Job, slot_dtype: DType) -> list[int]:
    """Not counting the slot that holds zero."""
    room = _ROOMY if job.max_ram is None else min(_ROOMY, job.max_ram - _ram_besides_slots(sum_list, job))
    most = max(16, room // slot_dtype.itemsize)
    by_byte = 256 if _core(job).scales_index else 256 // slot_dtype.itemsize
    return sorted({most - 1, min(most, by_byte) - 1})
