"""`loop` for a batch of 8-bit x and weights of ±1. x stays in bytes, which leaves no room for shared sums."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.microkernels.loop.bytes.emitter import emit
from cse_compiler.backends.microkernels.loop.bytes.schedule import ByteLayout
from cse_compiler.backends.profile import Profile

_LEAST_BATCH = 16


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    target = job.target
    if job.sum_dtype != np.int32 or job.batch < _LEAST_BATCH or not target.vector_bytes or target.big_endian:
        return
    is_narrow = job.x_range.high - job.x_range.low <= 255
    if is_narrow and profile.terms and np.isin(profile.values, (-1, 0, 1)).all():
        layout = ByteLayout(profile, job)
        yield Candidate(
            cycles=layout.cycles, emit=partial(emit, layout), constants=2 * profile.terms, code=800
        )


BYTE_LOOP = Microkernel(
    "loop/bytes", "adds 64 vectors' bytes at once", _candidates, needs_flat=True, is_interleaved=True
)
