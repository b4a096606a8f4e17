"""A nested loop over an uncompressed matrix: T itself, or T expanded by a row and a column for each CSE."""

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.shapes.base import Backend, dense_refusal, flattening
from cse_compiler.backends.shapes.gather import sum_range, unroll_for
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.sum_list import SumList


def emit(sum_list: SumList, job: Job) -> Program:
    sums, width = sum_list.shared + sum_list.rows, sum_list.signals
    if refusal := dense_refusal("expanded", sums * width):
        raise CompileError(refusal)
    matrix = np.zeros((sums, width), job.sum_dtype)
    np.add.at(matrix, (sum_list.owners, sum_list.sources), sum_list.weights.astype(job.sum_dtype))

    program = Program(sum_list, job, job.batch_lanes(1))
    code, lanes = program.main, program.lanes
    entries = code.constants(job.stored(matrix.ravel()))
    signals = code.scratch(job.sum_dtype, width * lanes if sum_list.shared else 0)

    def dot(index: Value, length: Value) -> Value:
        row = entries + index * width

        def add(total: Value, at: Value, ahead: int) -> Value:
            weight, result = (row + at)[ahead], code.variable(total)
            with code.when(weight.differs(0)):
                column = at + ahead
                signal = signals.load(column * lanes, lanes) if sum_list.shared else code.read_x(column)
                result.value = total.plus_product(signal, weight.to(job.sum_dtype))
            return result.value

        return sum_range(code, code.index(0), length, unroll_for(program, width), add)

    if sum_list.shared:
        code.copy_x(signals, 0, sum_list.columns)
        with code.loop(0, sum_list.shared) as index:
            signals[(index + sum_list.columns) * lanes] = dot(index, index + sum_list.columns)
    with code.loop(0, sum_list.rows) as row_number:
        code.store(row_number, dot(row_number + sum_list.shared, code.index(width)))
    return program.finish()


# How the paper runs the two reference methods.
EXPANDED = Backend(
    "expanded",
    passes=lambda profile, job: "none" if profile.final else "top-down",
    emit=emit,
    refusal=lambda extent, final: dense_refusal("expanded", extent.rows * extent.columns),
    takes_scales=False,
)
# The paper's baseline, which multiplies and accumulates the non-zero entries.
BASELINE = Backend(
    "baseline",
    passes=flattening,
    emit=emit,
    refusal=lambda extent, final: dense_refusal("baseline", extent.rows * extent.columns),
    takes_scales=False,
)
