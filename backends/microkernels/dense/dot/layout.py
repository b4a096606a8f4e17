"""How `dense/dot` stores and blocks its weights, and what that costs.

A *unit* is as many rows as a register has 32-bit lanes, and a *step* is the columns that one instruction
takes. Packed weights share a byte with those of the next units, so one broadcast of x serves all its fields.

To suit the instruction, w − weight_zero is stored and x − x_zero is read. Then
Σ w·x = Σ (w − weight_zero)(x − x_zero) + weight_zero · Σ (x − x_zero) + x_zero · Σ w.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.dense.dot.instructions import Dot, dots_of
from cse_compiler.base.arrays import Array, DType, round_up
from cse_compiler.ir.ranges import Interval

_MOST_VECTORS = 64
_SHORT_VECTOR = 1024  # bytes; longer ones may all fall into the same cache sets, and their copy costs little
_SMALL_SCRATCH = 32 * 1024  # for the copies of x when no batch is expected


@dataclass(frozen=True)
class DotLayout:
    job: Job
    rows: int
    columns: int
    span: Interval  # of the weights
    dot: Dot
    bits: int
    weight_zero: int
    x_zero: int

    @property
    def fields(self) -> int:
        return max(1, 8 // self.bits)

    @property
    def stored(self) -> DType:
        if self.bits < 8:
            return np.dtype(np.uint8)
        return np.dtype(f"{self.dot.weight.kind}{self.bits // 8}")

    @cached_property
    def lanes(self) -> int:
        return min(self.job.target.vector_bytes // 4, max(4, 1 << (self.rows - 1).bit_length()))

    @property
    def steps(self) -> int:
        return -(-self.columns // self.dot.depth)

    @property
    def block_units(self) -> int:
        return min(max(self.fields, self.job.target.registers // 8), -(-self.rows // self.lanes))

    def group(self, units: int) -> int:
        """How many vectors have their sums in registers at once."""
        sums = (
            24 if self.job.target.has_avx512 and self.dot.operations == 1 else self.job.target.registers // 2
        )
        return min(8, max(1, sums // units))

    @property
    def vectors(self) -> int:
        if self.job.batch > 1:
            return _MOST_VECTORS
        room = _SMALL_SCRATCH // (self.columns * self.dot.x.itemsize)
        return min(_MOST_VECTORS, max(4, room // 8 * 8))

    @property
    def x_magnitude(self) -> int:
        return max(1, self.job.x_range.shifted(-self.x_zero).magnitude)

    @cached_property
    def run(self) -> int:
        """How many steps the sums can stay in registers without overflow. With 0 the layout is unusable."""
        partial = self.dot.partial
        if partial == self.job.sum_dtype:  # these may wrap
            return self.steps
        product = max(1, self.span.shifted(-self.weight_zero).magnitude) * self.x_magnitude
        products = self.dot.depth * partial.itemsize // 4
        return min(self.steps, Interval.of_type(partial).high // (products * product))

    @cached_property
    def reads_in_place(self) -> bool:
        """Whether x already is what the instruction takes."""
        size, depth = self.job.x_dtype.itemsize, self.dot.depth
        is_same = size == self.dot.x.itemsize and not self.x_zero
        can_end = not self.columns % depth or (self.columns > depth and self.run == self.steps)
        return is_same and can_end and self.columns * size <= _SHORT_VECTOR

    @property
    def masks_in_place(self) -> bool:
        """A field that is not shifted down makes its sum as many times too large, which must not wrap."""
        return self.dot.takes_any_byte and 255 * self.x_magnitude * self.columns < 2**31

    def cycles(self, batch: int) -> float:
        costs, units, target = self.job.costs, -(-self.rows // self.lanes), self.job.target
        group = min(batch, self.group(self.block_units))
        unpacking = (self.bits < 8) * (1 if self.masks_in_place else 2) + (
            self.stored.itemsize < self.dot.weight.itemsize
        )
        operations = self.dot.operations + costs.dot_unpack * unpacking / group + costs.dot_flush / self.run
        issue = costs.dot_issue_512 if self.lanes == 16 else costs.dot_issue_narrower
        loads = costs.dot_load * (units / group + units / self.block_units) * ("neon" not in target.features)
        arithmetic = batch * self.steps * max(units * operations * issue, loads)
        size = round_up(units, self.fields) * self.lanes * self.columns * self.bits / 8
        streaming = costs.streaming(size) * -(-batch // self.vectors)
        per_column = costs.dot_column * (2 * bool(self.weight_zero) + (not self.reads_in_place))
        edges = batch * (costs.dot_unit * units + per_column * self.columns)
        edges += replace(self.job, batch=batch).transposing(costs.planar_transpose, self.rows + self.columns)
        return costs.dense_call + max(arithmetic, streaming) + edges

    def packed(self, codes: Array) -> Array:
        """A block's rows as [step, register, lane, column of the step]."""
        padded = np.zeros(
            (round_up(len(codes), self.lanes * self.fields), self.steps * self.dot.depth), self.stored
        )
        padded[: len(codes), : codes.shape[1]] = codes.astype(np.int16) - self.weight_zero
        fields = padded.reshape(-1, self.fields, self.lanes, padded.shape[1])
        merged = fields[:, 0].copy()
        for field in range(1, self.fields):
            merged |= fields[:, field] << field * self.bits
        words = merged.view(f"u{self.stored.itemsize * self.dot.depth}")  # whole steps transpose faster
        return np.ascontiguousarray(words.transpose(2, 0, 1)).view(self.stored).ravel()


def layouts(rows: int, columns: int, span: Interval, job: Job) -> Iterator[DotLayout]:
    for dot in dots_of(job.target):
        x_zeros = (0, 128, -128) if dot.x.itemsize == 1 else (0,)
        x_zero = next((zero for zero in x_zeros if job.x_range.shifted(-zero).fits(dot.x)), None)
        if x_zero is None or not span.fits(np.int16):
            continue
        for bits in 1, 2, 4, 8, 16:
            least = 0 if bits < 8 or dot.weight.kind == "u" else -(2 ** (bits - 1))
            zero = 0 if least <= span.low and span.high < least + 2**bits else span.low - least
            fits = span.high - span.low < 2**bits
            # A top field in place would be read as negative.
            misread = bits < 8 and dot.takes_any_byte and dot.weight.kind == "i"
            if fits and not misread and bits <= 8 * dot.weight.itemsize:
                yield DotLayout(job, rows, columns, span, dot, bits, zero, x_zero)
