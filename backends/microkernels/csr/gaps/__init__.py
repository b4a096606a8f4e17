"""`csr` for a small core, where a term takes one byte or two."""

from functools import partial

import numpy as np

from cse_compiler.backends.cores import Core
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import CYCLES_A_BYTE, Candidate, Microkernel, frontier
from cse_compiler.backends.microkernels.csr.gaps.emitter import emit_gaps
from cse_compiler.backends.microkernels.csr.gaps.layout import GapLayout, layouts_of
from cse_compiler.backends.profile import Profile
from cse_compiler.base.arrays import Array, narrowest


def core_for_gaps(job: Job) -> Core | None:
    """None unless this microkernel serves the job's target and types."""
    core = job.target.core
    return core if core and core.multiplies and job.sum_dtype == np.int32 else None


def _candidates(profile: Profile, job: Job) -> list[Candidate]:
    if (core := core_for_gaps(job)) is None or not profile.nonzeros:
        return []
    variants = (_candidate(profile, job, *found) for found in layouts_of(profile.sum_list, core))
    return frontier(variants, job, CYCLES_A_BYTE)


def _candidate(profile: Profile, job: Job, layout: GapLayout, counts: Array) -> Candidate:
    core, costs, terms = layout.core, job.costs, int(counts.sum())
    single = costs.gaps_thumb1_term if core.is_thumb1 else costs.gaps_term - core.is_arm
    grouped = costs.gaps_dsp_term + (layout.term_bytes == 1) if core.has_dsp and layout.chunk >= 4 else single
    left = int((counts % 4).sum())
    cycles = costs.packed_call + left * single + (terms - left) * grouped
    cycles += int((counts // layout.chunk).sum()) * costs.gaps_trip + len(counts) * costs.gaps_row
    test = costs.gaps_test - 1.5 * (not core.is_arm)  # RISC-V compares in the branch
    cycles += int(np.count_nonzero(counts)) * test * layout.chunk.bit_length()
    return Candidate(
        cycles=job.batch * cycles,
        passes="flatten" if profile.has_scales else "none",
        emit=partial(emit_gaps, profile.sum_list, job, layout),
        constants=layout.term_bytes * terms + narrowest(counts).nbytes,
        code=110 + 44 * layout.chunk,
    )


GAPS = Microkernel(
    "csr/gaps", "each non-zero as its weight and the gap from the last", _candidates, needs_flat=True
)
