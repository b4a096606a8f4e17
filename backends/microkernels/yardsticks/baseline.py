"""A nested loop over an uncompressed matrix: T itself, or T expanded by a row and a column for each CSE."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel, dense_refusal
from cse_compiler.backends.microkernels.gather import sum_range, unroll_for
from cse_compiler.backends.profile import Profile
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


def _candidates(profile: Profile, job: Job, searches: bool = False) -> Iterator[Candidate]:
    cycles = job.batch * (profile.terms + profile.rows + profile.columns)
    passes = "top-down" if searches and job.may_search else "none"
    yield Candidate(cycles=cycles, passes=passes, emit=lambda: emit(profile.sum_list, job))


BASELINE = Microkernel(
    "baseline",
    "the paper's nested loop over T",
    _candidates,
    needs_flat=True,
    has_small_form=True,
    is_interleaved=True,
)
EXPANDED = Microkernel(
    "expanded",
    "a nested loop over T with a row and a column for each CSE",
    partial(_candidates, searches=True),
    has_small_form=True,
    is_interleaved=True,
)
