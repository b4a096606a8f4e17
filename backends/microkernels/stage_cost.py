"""What the output stage adds to any microkernel's estimates."""

from functools import partial
from typing import NamedTuple

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile

_VECTOR_STEP = 0.7  # cycles for one step of the stage on one register


class StageCost(NamedTuple):
    cycles: float  # for one total, or one register of them
    code: int  # bytes of one copy
    constants: int


def stage_cost(profile: Profile, job: Job) -> StageCost:
    return profile.remembered(("stage", job.y_dtype), partial(_stage_cost, profile, job))


def _stage_cost(profile: Profile, job: Job) -> StageCost:
    stage, core = profile.form.stage, job.target.core
    steps = len(stage.steps) + 8 * (stage.multiplier is not None)
    steps += 0 if stage.thresholds is None else 2 * stage.thresholds.shape[1]
    varying = [values for values in stage.arrays.values() if np.any(values != values[0])]
    code = 4 * len(stage.arrays) + 12 * len(varying)
    if stage.multiplier is not None and core:
        code += 24 if core.multiplies_wide else 60 if core.multiplies else 300
    if stage.thresholds is not None:
        code += 20 * stage.thresholds.shape[1]
    cycles = _VECTOR_STEP * steps if job.target.vector_bytes else 2 * steps
    return StageCost(cycles, code, sum(job.stored(values).nbytes for values in varying))
