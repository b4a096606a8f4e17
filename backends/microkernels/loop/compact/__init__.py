"""`loop` for microcontrollers: 16-bit slots, indices of a byte or two, and phases that fit the RAM."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel, frontier
from cse_compiler.backends.microkernels.indexing import Indexing, indexing_of
from cse_compiler.backends.microkernels.least_code import least_code_after_search
from cse_compiler.backends.microkernels.loop.compact.emitter import emit
from cse_compiler.backends.microkernels.loop.compact.layout import CompactLayout
from cse_compiler.backends.microkernels.loop.schedule import schedule_of
from cse_compiler.backends.profile import Profile
from cse_compiler.ir.ranges import Ranges, signal_ranges


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    if job.target.hosted or not profile.terms or (core := indexing_of(job)) is None:
        return
    plain = frontier(_variants(profile, job, core), job)
    yield from plain
    # What passes gain is known only afterwards, so these estimates are on the hopeful side.
    hopeful = partial(Candidate, code=0.8 * min(one.flash for one in plain))
    cycles = plain[0].cycles
    if profile.weighted:
        cycles, uses = (0.85 * cycles, 8) if job.target.has_multiplier else (0.2 * cycles, 2)
        yield hopeful(cycles=cycles, passes=f"share-products{{uses={uses}}}")
    if job.may_search and profile.pair_repeats >= 0.2:
        cycles *= 0.9 * profile.terms_after_search(job.costs.reach_of_wide_panels) / profile.terms
        for slots in 127, 255, 4095:
            columns = min(256, slots // 2)
            passes = f"panels{{columns={columns},sums={slots - columns},uses=4}}"
            least = least_code_after_search(profile, job)
            yield hopeful(cycles=cycles, passes=passes, least_code=least)


def _variants(profile: Profile, job: Job, core: Indexing) -> Iterator[Candidate]:
    sum_list = profile.sum_list
    signals = Ranges(*(ends[: sum_list.signals] for ends in signal_ranges(sum_list, job.x_range)))
    slot_dtype = np.dtype(np.int16) if signals.hull().fits(np.int16) else job.sum_dtype
    by_byte = 256 if core.scales_index else 256 // slot_dtype.itemsize
    for slots in sorted(
        {
            min(one - 1, sum_list.signals)
            for one in ([16, 32, 64, 128] * job.counts_bytes + [by_byte, 1024, 8192])
        }
    ):
        for block in sorted({min(core.totals, most, sum_list.rows) for most in (4, 8)}):
            layout = CompactLayout(
                sum_list, job, core, slot_dtype, schedule_of(sum_list, block, slots, carry=False)
            )
            yield Candidate(
                cycles=job.batch * layout.cycles,
                emit=partial(emit, layout),
                constants=sum(array.nbytes for array in layout.arrays.values()),
                code=13 * block * core.fetch_bytes + 60 * core.instruction_bytes,
                scratch=layout.schedule.slots * slot_dtype.itemsize + sum_list.rows * job.sum_dtype.itemsize,
            )


COMPACT_LOOP = Microkernel(
    "loop/compact",
    "walks the graph with 16-bit sums and short indices",
    _candidates,
    most_network_terms=300_000,
)
