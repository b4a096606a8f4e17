"""What the output stage of one total costs, with its store, on a core without vectors."""

from functools import lru_cache, partial

import numpy as np
from llvmlite import ir

from cse_compiler.backends.codegen.cycles import Estimate
from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.program import Memory, short_requantizer
from cse_compiler.backends.codegen.stage import apply_stage
from cse_compiler.backends.codegen.values import Value, llvm_type
from cse_compiler.backends.job import Job
from cse_compiler.base.arrays import Array, DType
from cse_compiler.ir.output_stage import OutputStage

_WEIGHT_BYTES = 1024  # stands for the weights, behind which the constants of a stage lie


def stage_cycles(stage: OutputStage, job: Job, magnitude: int, by_call: bool = False) -> float:
    """`magnitude` bounds an integer total after the stage's scale and bias.

    With `by_call` the stage is not inline, but in the function that `Tile.store_by_call` calls.
    """
    estimate = _emitted(stage, job, magnitude)[0]
    return estimate.cycles + by_call * estimate.call_cycles


def stage_bytes(stage: OutputStage, job: Job, magnitude: int) -> tuple[int, int]:
    """The code of one copy, and the constants of all rows."""
    estimate, memory = _emitted(stage, job, magnitude)
    return round(estimate.code_bytes), len(memory.data)


@lru_cache(16)  # each microkernel asks about the same stage
def _emitted(stage: OutputStage, job: Job, magnitude: int) -> tuple[Estimate, Memory]:
    """For a row that is known only at run time, and a total that is in a register."""
    code, memory = Function(ir.Module(), "stage", "ppii", job.target.index_type), Memory(job.target)
    y, data, row = code.pointer_argument(0, job.y_dtype), code.pointer_argument(1), code.index_argument(3)

    def parameter(name: str, values: Array, dtype: DType) -> Value:
        if np.all(values == values[0]):
            return code.constant(values[0], dtype)
        stored = job.stored(values, dtype)
        return (data + (_WEIGHT_BYTES + memory.add_constant(stored))).view(stored.dtype)[row].to(dtype)

    short = None if job.is_float else short_requantizer(job.target, stage, lambda: magnitude)
    total = Value(code.builder, ir.Argument(code.raw, llvm_type(job.sum_dtype)), job.sum_dtype)
    y[row] = apply_stage(stage, total, parameter, partial(short.emit, code) if short else None)
    code.finish()
    return Estimate(code, job.target), memory
