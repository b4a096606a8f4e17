"""`dense` for integers on vector targets: lanes run across rows, and a few vectors share each weight."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.microkernels.dense.dot.emitter import emit_dot
from cse_compiler.backends.microkernels.dense.dot.layout import layouts
from cse_compiler.backends.profile import Profile


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    """The layout that is fastest for the job's batch and for one vector alike."""
    if job.sum_dtype not in (np.int32, np.int64) or not job.target.vector_bytes or job.target.big_endian:
        return
    usable = [one for one in layouts(profile.rows, profile.columns, profile.span, job) if one.run]
    if usable and profile.nonzeros:
        layout = min(usable, key=lambda one: one.cycles(job.batch) / job.batch + one.cycles(1))
        yield Candidate(
            cycles=layout.cycles(job.batch),
            emit=partial(emit_dot, profile, layout),
            constants=profile.rows * profile.columns * layout.bits / 8,
            code=800,
        )


DOT = Microkernel(
    "dense/dot", "dot-product instructions on packed codes", _candidates, needs_flat=True, reads_codes=True
)
