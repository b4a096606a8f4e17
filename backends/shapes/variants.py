"""The choice among the variants of a kernel for a small core, by their estimates."""

from typing import NamedTuple, TypeVar

import numpy as np

from cse_compiler.backends.cores import Core
from cse_compiler.backends.job import Job
from cse_compiler.ir.sum_list import SumList

_Variant = TypeVar("_Variant")
_STACK_BYTES = 200
_CYCLES_A_BYTE = 0.2  # so that no variant spends a kilobyte on a few cycles


class Estimate(NamedTuple):
    cycles: float
    flash: float
    scratch: int = 0


def best_variant(variants: list[tuple[_Variant, Estimate]], job: Job) -> tuple[_Variant, Estimate] | None:
    """The fastest that fits the job's budget, or else the smallest."""
    in_ram = [
        (variant, estimate)
        for variant, estimate in variants
        if job.max_ram is None or not estimate.scratch or estimate.scratch + _STACK_BYTES <= job.max_ram
    ]
    fitting = [pair for pair in in_ram if job.max_flash is None or pair[1].flash <= job.max_flash]
    if fitting and not job.smallest:
        return min(fitting, key=lambda pair: pair[1].cycles + _CYCLES_A_BYTE * pair[1].flash)
    return min(in_ram, key=lambda pair: pair[1].flash, default=None)


def stage_bytes(sum_list: SumList, job: Job, core: Core) -> tuple[int, int]:
    """About how much code one copy of the output stage has, and how many constants."""
    stage = sum_list.stage
    varying = [values for values in stage.arrays.values() if np.any(values != values[0])]
    code = 4 * len(stage.arrays) + 12 * len(varying)
    if stage.multiplier is not None:
        code += 24 if core.multiplies_wide else 60 if core.multiplies else 300
    if stage.thresholds is not None:
        code += 20 * stage.thresholds.shape[1]
    return code, sum(job.stored(values).nbytes for values in varying)
