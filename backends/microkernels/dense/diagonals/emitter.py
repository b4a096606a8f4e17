"""Emits the kernel for diagonals. Neighbouring rows read neighbouring entries, so x is used where it lies."""

from collections.abc import Callable

import numpy as np

from cse_compiler.backends.codegen.program import Program, Tile
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.codegen.words import byte_pair, load_narrow, load_word, pinned
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.dense.diagonals.layout import TILE_VECTORS, DiagonalLayout
from cse_compiler.backends.microkernels.dense.dot.instructions import word_pairs
from cse_compiler.base.arrays import Array, narrowest
from cse_compiler.ir.ranges import Interval
from cse_compiler.ir.sum_list import SumList

_SPARE_REGISTERS = 7  # for the sums and the output stage

# Given the totals so far, x at a diagonal and the diagonal's number: the totals with its products.
_Advance = Callable[[list[Value], Pointer, Value | int], list[Value]]


def emit_diagonals(flat: SumList, job: Job, layout: DiagonalLayout) -> Program:
    is_planar = bool(job.target.vector_bytes)
    vectors = 8 if any(layout.diagonals.margins) else TILE_VECTORS
    program = Program(flat, job, vectors=vectors * is_planar)
    program.executed_adders = flat.rows * (len(layout.diagonals.offsets) - 1)
    emitter = _Emitter(program.main, layout)
    emitter.planar() if is_planar else emitter.scalar()
    return program.finish()


class _Emitter:
    def __init__(self, code: Tile, layout: DiagonalLayout) -> None:
        self.code, self.layout, self.job = code, layout, code.program.job
        self.diagonals, self.height = layout.diagonals, layout.height
        self.last_row = self.diagonals.rows - self.height
        firsts = np.minimum(np.arange(layout.blocks) * self.height, self.last_row)
        # As [block, diagonal, row].
        self.weights: Array = self.diagonals.weights.T[firsts[:, None] + np.arange(self.height)].swapaxes(
            1, 2
        )
        self.must_mask = self.job.is_float and not self.weights.all()

    def planar(self) -> None:
        code, job, height, count = self.code, self.job, self.height, len(self.diagonals.offsets)
        x_of = self._with_margins(code.x_of, code.count, code.program.vectors)
        span = Interval(int(self.weights.min()), int(self.weights.max()))
        is_short = job.sum_dtype == np.int32 and job.x_range.fits(np.int16) and span.fits(np.int16)
        pairs = is_short and height >= 4 and "neon" not in job.target.features
        stored = self.weights.astype(np.uint16 if pairs else np.int16 if is_short else job.sum_dtype)
        weights = code.constants(stored)
        holds = self.layout.is_unrolled and count + _SPARE_REGISTERS <= job.target.registers

        with code.loop(0, self.layout.blocks * height, height) as first:
            row, own = first.at_most(self.last_row), weights + first * count

            def read(diagonal: Value | int) -> Value:
                return own.load(diagonal * height, height).to(code.dtype)

            held = [read(diagonal) for diagonal in range(count * holds)]

            def advance(totals: list[Value], at: Pointer, diagonal: Value | int) -> list[Value]:
                weight = held[diagonal] if held and isinstance(diagonal, int) else read(diagonal)
                x = at.load(0, height)
                if pairs:  # the weights' high halves are zero
                    return [totals[0] + word_pairs(x.to(np.int32).view(np.int16), weight.view(np.int16))]
                return [self._plus_product(totals[0], weight, x.to(np.int16) if is_short else x)]

            with code.loop(0, code.count) as vector:
                (total,) = self._sums([code.constant(0, code.dtype, height)], x_of(vector) + row, advance)
                lanes = min(height, job.vector_lanes)
                for lane in range(0, height, lanes):
                    code.store(row + lane, total.part(lane, lanes), vector)

    def scalar(self) -> None:
        code, height, by_words = self.code, self.height, self.layout.by_words
        x = self._with_margins(lambda _: code.x, 1, 1)(0)
        stored = self.weights.astype(np.int8) if by_words else self.job.stored(self.weights)
        core, weights = self.job.target.core, code.variable(code.constants(stored))
        with code.loop(0, self.layout.blocks * height, height) as first:
            row = first.at_most(self.last_row) if self.diagonals.rows % height else first
            own = weights.value

            def advance(totals: list[Value], at: Pointer, diagonal: Value | int) -> list[Value]:
                these = own + diagonal * height
                if by_words:
                    return _plus_four_products(totals, these, at)
                if core and code.dtype == np.int32:
                    return [
                        pinned(total + load_narrow(these, lane, core) * load_narrow(at, lane, core))
                        for lane, total in enumerate(totals)
                    ]
                return [
                    self._plus_product(total, these[lane].to(code.dtype), at[lane])
                    for lane, total in enumerate(totals)
                ]

            for lane, total in enumerate(self._sums([code.zero()] * height, x + row, advance)):
                code.store_by_call(row + lane, total)
            weights.value = own + stored[0].size

    def _sums(self, totals: list[Value], x: Pointer, advance: _Advance) -> list[Value]:
        code, offsets = self.code, self.diagonals.offsets
        if self.layout.is_unrolled:
            for diagonal, offset in enumerate(offsets.tolist()):
                totals = advance(totals, x + offset, diagonal)
            return totals
        table, sums = code.constants(narrowest(offsets)), [code.variable(total) for total in totals]
        with code.loop(0, len(offsets)) as number:
            totals = advance([one.value for one in sums], x + table[number], number)
            for one, total in zip(sums, totals, strict=True):
                one.value = total
        return [one.value for one in sums]

    def _plus_product(self, total: Value, weight: Value, entry: Value) -> Value:
        entry = entry.to(total.dtype)
        if self.must_mask:  # an inf or a NaN must not reach a row through a zero
            entry = entry.where(weight.differs(0), 0)
        return total.plus_product(weight, entry)

    def _with_margins(
        self, x_of: Callable[[Value | int], Pointer], count: Value | int, most: int
    ) -> Callable[[Value | int], Pointer]:
        """Where each vector begins. What lies in a copy's margins meets only zeros."""
        code, columns, (before, after) = self.code, self.diagonals.columns, self.diagonals.margins
        if not before and not after:
            return x_of
        copies = code.scratch(code.x.dtype, before + most * columns + after) + before
        width = min(self.job.target.lanes(code.x.dtype), 1 << columns.bit_length() - 1)
        with code.loop(0, count) as vector, code.loop(0, columns, width) as first:
            column = first.at_most(columns - width)
            (copies + vector * columns)[column] = x_of(vector).load(column, width)
        return lambda vector: copies + vector * columns


def _plus_four_products(totals: list[Value], weights: Pointer, x: Pointer) -> list[Value]:
    weight_word, x_word, totals = load_word(weights), load_word(x), list(totals)
    for first in 0, 1:
        operands = byte_pair(weight_word, first), byte_pair(x_word, first, x.dtype.kind == "i")
        for lane, halves in (first, "bb"), (first + 2, "tt"):
            totals[lane] = pinned(totals[lane].intrinsic(f"llvm.arm.smla{halves}", *operands, totals[lane]))
    return totals
