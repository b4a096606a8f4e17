"""Methods for cores with a plain multiplier, or none."""

from collections.abc import Iterator

import numpy as np

from cse_compiler.backends.codegen.program import Tile
from cse_compiler.backends.codegen.values import POINTER, Pointer, Value
from cse_compiler.backends.codegen.words import (
    pinned,
    shifted_down,
)
from cse_compiler.backends.microkernels.dense.packed.method import Plain, Setup, sum_over_x
from cse_compiler.base.arrays import Array


class Paired(Plain):
    """Two products in one multiplication: the high half of (a + 2**16·b)(v + 2**16·u) is a·u + b·v.

    That holds while nothing is negative, so a copy of x counts from its least value.
    """

    depth = 2
    input_pass_cycles = 4.5
    row_constant_bytes = 4

    @property
    def applies(self) -> bool:
        x = self.job.x_range
        return (
            self.core.multiplies
            and 2 * (2**self.coding.bits - 1) * max(1, x.high - x.low) < 2**16
            and not self.coding.signed
        )

    @property
    def rows(self) -> int:
        return 2 if self.core.is_thumb1 else 4 if self.core.is_arm else 8

    def scratch_bytes(self, columns: int) -> int:
        return 2 * columns + 2

    def slot_instructions(self) -> float:
        return 5.5 if self.core.is_thumb1 else 3 if self.core.is_arm else 5

    def input_cycles(self) -> float:
        return 2

    def row_constants(self, codes: Array) -> Array | None:
        low = self.job.x_range.low
        return low * codes.sum(axis=1, dtype=np.int64) if low else None

    def set_up(self, code: Tile, columns: int) -> Setup:
        copy, low = code.scratch(np.int32, (columns + 1) // 2), self.job.x_range.low
        if columns > 1:
            with code.loop(0, columns // 2) as step:
                first, second = ((code.x + (step << 1))[at].to(np.int32) for at in (0, 1))
                copy[step] = (first << 16) + second - 0x10001 * low
        if columns % 2:
            copy[columns // 2] = (code.x[columns - 1].to(np.int32) - low) << 16
        return Setup(copy.view(np.int16), self._mask(code))

    def inputs(self, setup: Setup, at: Pointer, columns: int) -> Iterator[Value]:
        return (at.view(np.int32)[step] for step in range((columns + 1) // 2))

    def add(self, setup: Setup, total: Value, loaded: Value, slot: int, x: Value) -> Value:
        assert isinstance(setup.helper, Value)
        return total + shifted_down((shifted_down(loaded, slot * self.coding.bits) & setup.helper) * x, 16)


class Triangular(Plain):
    """No multiplication: c·x = t(c + x) − t(c) − t(x), where t(n) = n(n + 1)/2 comes from a table.

    Σt(c) is a constant of the row, and Σt(x) is the same for all rows.
    """

    row_constant_bytes = 4

    @property
    def applies(self) -> bool:
        return not self.core.multiplies and not self.coding.signed and self.table_bytes <= 2 * 720

    @property
    def rows(self) -> int:
        return 4

    @property
    def table_bytes(self) -> int:
        return 2 * (self.job.x_range.high - self.job.x_range.low + (1 << self.coding.bits))

    def slot_instructions(self) -> float:
        return 5 + self.in_words

    def input_cycles(self) -> float:
        return 4

    def row_constants(self, codes: Array) -> Array | None:
        """The table is centred, to fit 16 bits. So it takes x less the centre."""
        wide = codes.astype(np.int64)
        constants: Array = ((self.job.x_range.low + self.table_bytes // 4) * wide - _triangle(wide)).sum(
            axis=1
        )
        return constants

    def set_up(self, code: Tile, columns: int) -> Setup:
        entries = self.table_bytes // 2
        table = code.constants(_triangle(np.arange(entries) - entries // 2).astype(np.uint16))
        return Setup(code.x, table + -self.job.x_range.low)

    def inputs(self, setup: Setup, at: Pointer, columns: int) -> Iterator[Value]:
        assert isinstance(setup.helper, Pointer)
        table = setup.helper
        return (pinned((table + x).address()) for x in super().inputs(setup, at, columns))

    def add(self, setup: Setup, total: Value, loaded: Value, slot: int, x: Value) -> Value:
        assert isinstance(setup.helper, Pointer)
        address = x + (self._code(loaded, slot) << 1)
        entry = setup.helper.like(x.builder.inttoptr(address.raw, POINTER))
        return total + entry[0].to(np.int32)

    def surplus(self, code: Tile, setup: Setup, columns: int) -> Value | None:
        assert isinstance(setup.helper, Pointer)
        table = setup.helper

        def plus_triangles(total: Value, at: Pointer, count: int) -> Value:
            for column in range(count):
                total = pinned(total + table[at[column]].to(np.int32))
            return total

        return sum_over_x(code, columns, plus_triangles)


def _triangle(numbers: Array) -> Array:
    triangles: Array = numbers * (numbers + 1) // 2
    return triangles
