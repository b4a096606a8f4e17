"""`dense` for floats, as BLAS does it: a few registers of rows times a few vectors, over all columns.

Narrow weights are converted as they are loaded, once for all the vectors of a group.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cse_compiler.backends.codegen.program import Program, Tile
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.microkernels.dense.products import product_for
from cse_compiler.backends.profile import Profile
from cse_compiler.base.arrays import Array, DType, in_steps, round_up

VECTORS = 64
_BLOCK = 3  # registers of rows
_TOTALS = 8  # independent sums that hide the latency of a multiply-add


def group_sizes(job: Job) -> list[int]:
    """How many vectors advance together: the first size as often as it fits, and each other at most once."""
    return [size for size in (8, 4, 2, 1) if size * (_BLOCK + 1) <= job.target.registers]


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    if not job.is_float or not job.target.vector_bytes:
        return
    rows, columns, stored = profile.rows, profile.columns, product_for(profile, job).stored
    costs, registers = job.costs, -(-rows // job.vector_lanes)
    issue = costs.dense_issue_512 if job.target.has_avx512 else costs.dense_issue_narrower
    least = costs.dense_converting_factor if stored != job.sum_dtype else costs.dense_plain_factor
    streaming = costs.streaming(registers * job.vector_lanes * columns * stored.itemsize)
    total, left = costs.dense_call, job.batch
    for size in group_sizes(job):
        groups, left = divmod(left, size)
        total += groups * max(registers * columns * issue * max(size, least), streaming)
    yield Candidate(
        cycles=total + job.transposing(costs.gemm_transpose, rows + columns),
        emit=partial(_emit, profile, job, stored),
        constants=rows * columns * stored.itemsize,
        code=1500,
    )


def _emit(profile: Profile, job: Job, stored: DType) -> Program:
    program = Program(profile.form, job, vectors=VECTORS)
    program.executed_adders = profile.rows * (profile.columns - 1)
    _Emitter(program.main, profile.dense(stored)).emit()
    return program.finish()


GEMM = Microkernel(
    "dense/gemm",
    "float multiply-adds on a block of rows and vectors",
    _candidates,
    needs_flat=True,
    reads_codes=True,
)


class _Emitter:
    def __init__(self, code: Tile, matrix: Array) -> None:
        self.code, self.lanes = code, code.program.job.vector_lanes
        rows, self.columns = matrix.shape
        self.has_zeros = not matrix.all()
        registers = -(-rows // self.lanes)
        height = -(-registers // -(-registers // _BLOCK)) * self.lanes
        # Each part is its first row, its end, the rows of a block, and the weights.
        self.parts = [
            (start, stop, count, code.constants(self._packed(matrix[start:stop], count)))
            for start, stop, count in in_steps(rows, height)
        ]
        self.all_totals = code.variable(self._zero())

    def emit(self) -> None:
        code = self.code
        most, *smaller = group_sizes(code.program.job)
        self._multiply(code.index(0), code.count & -most, most)
        for size in smaller:
            self._multiply(code.count & -2 * size, code.count & -size, size)
        if self.has_zeros:
            # A zero weight times an inf shows as NaN. Only then is the slower sweep needed that skips zeros.
            with code.when(self.all_totals.value.differs(self.all_totals.value).total()):
                self._multiply(code.index(0), code.count, 1, masked=True)

    def _zero(self) -> Value:
        return self.code.constant(0, self.code.dtype, self.lanes)

    def _packed(self, matrix: Array, height: int) -> Array:
        """[block, column, row]"""
        blocks = matrix.reshape(-1, height, self.columns)
        packed = np.zeros((len(blocks), self.columns, round_up(height, self.lanes)), matrix.dtype)
        packed[..., :height] = blocks.swapaxes(1, 2)
        return packed

    def _multiply(self, first: Value, end: Value, size: int, masked: bool = False) -> None:
        code = self.code
        repeats = masked or size == group_sizes(code.program.job)[0]
        with code.when(first < end):
            for start, stop, height, weights in self.parts:
                with code.loop(start, stop, height) as row:
                    block = weights + (row - start) * self.columns
                    if repeats:
                        with code.loop(first, end, size) as vector:
                            self._block(block, row, height, vector, size, masked)
                    else:
                        self._block(block, row, height, first, size, masked)

    def _block(
        self, weights: Pointer, row: Value, height: int, first: Value, size: int, masked: bool
    ) -> None:
        code, lanes = self.code, self.lanes
        registers = -(-height // lanes)
        ways = 1 if masked else max(1, min(-(-_TOTALS // (registers * size)), self.columns // 8))
        inputs = [code.x_of(first + vector) for vector in range(size)]
        totals = {place: code.variable(self._zero()) for place in np.ndindex(size, registers, ways)}

        def add_column(column: Value, way: int) -> None:
            at = weights + column * (registers * lanes)
            loaded = [
                at.load((way * registers + register) * lanes, lanes).to(code.dtype)
                for register in range(registers)
            ]
            for vector, source in enumerate(inputs):
                x = (source + column)[way].to(code.dtype).splat(lanes)
                for register, these in enumerate(loaded):
                    total = totals[vector, register, way]
                    grown = total.value.plus_product(these, x)
                    total.value = grown.where(these.differs(0), total.value) if masked else grown

        whole = self.columns - self.columns % ways
        with code.loop(0, whole, ways) as column:
            for way in range(ways):
                add_column(column, way)
        for way in range(self.columns - whole):
            add_column(code.index(whole), way)
        results = []
        for vector, register in np.ndindex(size, registers):
            results.append(_sum([totals[vector, register, way].value for way in range(ways)]))
            present = min(lanes, height - register * lanes)
            code.store(row + register * lanes, results[-1].part(0, present), first + vector)
        if self.has_zeros and not masked:
            self.all_totals.value += _sum(results)


def _sum(values: list[Value]) -> Value:
    half = len(values) // 2
    return _sum(values[:half]) + _sum(values[half:]) if half else values[0]
