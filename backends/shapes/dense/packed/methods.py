"""The ways to add code × input to a row's total. A step takes `depth` columns, and a slot is one row's."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cse_compiler.backends.codegen.program import Tile
from cse_compiler.backends.codegen.values import POINTER, Pointer, Value
from cse_compiler.backends.codegen.words import (
    byte_pair,
    field,
    load_narrow,
    load_word,
    pinned,
    plus_two_products,
    shifted_down,
)
from cse_compiler.backends.cores import Core
from cse_compiler.backends.job import Job
from cse_compiler.backends.shapes.dense.packed.codes import Coding
from cse_compiler.base.arrays import Array


@dataclass(frozen=True)
class Setup:
    """What a kernel has ready before its first row."""

    inputs: Pointer
    helper: Value | Pointer | None = None


@dataclass(frozen=True)
class Plain:
    """One multiplication for each weight."""

    core: Core
    job: Job
    coding: Coding
    depth: ClassVar[int] = 1
    row_constant_bytes: ClassVar[int] = 0

    @property
    def applies(self) -> bool:
        return not (self.core.is_thumb1 and self.coding.signed and self.coding.bits == 8)  # no handy ldrsb

    @property
    def rows(self) -> int:
        """How many totals the registers hold."""
        if self.core.is_thumb1:
            return 3 if self.coding.bits >= 8 else 2
        return 6 if self.core.is_arm else 8 if self.core.multiplies else 1

    @property
    def in_words(self) -> bool:
        return self.depth == 2 or self.coding.bits < 8

    @property
    def slots_a_load(self) -> int:
        return 32 // self.depth // self.coding.bits if self.in_words else 1

    @property
    def loads_together(self) -> int:
        """Two become an ldrd. Narrower codes gain too little for the register."""
        return 2 if self.core.has_dsp and self.in_words and self.slots_a_load <= 4 else 1

    @property
    def table_bytes(self) -> int:
        return 0

    def scratch_bytes(self, columns: int) -> int:
        return 0

    def slot_instructions(self) -> float:
        """Besides loads."""
        fused = self.core.is_arm and not self.core.is_thumb1
        product = 1 if fused else 2 if self.core.multiplies else self.job.costs.packed_soft_product
        return product + self.in_words * (1 if fused else 2 - 2 / self.slots_a_load)

    def input_cycles(self) -> float:
        """Of a step."""
        return 2 + self.core.is_thumb1

    def column_order(self, columns: int) -> Array:
        return np.arange(columns)

    def row_constants(self, codes: Array) -> Array | None:
        """What each row's total lacks of Σ code·x."""
        return None

    def set_up(self, code: Tile, columns: int) -> Setup:
        return Setup(code.x)

    def inputs(self, setup: Setup, at: Pointer, columns: int) -> Iterator[Value]:
        """One for each step of the next columns, loaded only when it is asked for."""
        return (load_narrow(at, column, self.core) for column in range(columns))

    def add(self, setup: Setup, total: Value, loaded: Value, slot: int, x: Value) -> Value:
        return total + self._code(loaded, slot) * x

    def plus_inputs(self, total: Value, at: Pointer, columns: int) -> Value:
        for column in range(columns):
            total = pinned(total + load_narrow(at, column, self.core))
        return total

    def surplus(self, code: Tile, setup: Setup, columns: int) -> Value | None:
        """What every row's total has too much."""
        return None

    def _code(self, loaded: Value, slot: int) -> Value:
        return field(loaded, slot * self.coding.bits, self.coding.bits) if self.in_words else loaded

    def _mask(self, code: Tile) -> Value:
        """A field in each half. In a register, Arm's `and` shifts the other operand for nothing."""
        return code.opaque(0x10001 * (2**self.coding.bits - 1), np.int32, 1)


class Dual(Plain):
    """Arm's smlad. A word of four inputs gives the pairs (0, 2) and (1, 3), so x needs no copy."""

    depth = 2

    @property
    def applies(self) -> bool:
        return self.core.has_dsp and self.job.x_dtype.itemsize <= 2

    @property
    def rows(self) -> int:
        return 4

    def slot_instructions(self) -> float:
        return 1 + (self.coding.bits < 16)

    def input_cycles(self) -> float:
        return 2

    def column_order(self, columns: int) -> Array:
        order, whole = np.arange(columns), columns - columns % 4
        if self.job.x_dtype.itemsize == 1:
            order[:whole] = order[:whole].reshape(-1, 2, 2).swapaxes(1, 2).ravel()
        return order

    def set_up(self, code: Tile, columns: int) -> Setup:
        return Setup(code.x, self._mask(code) if self.coding.bits < 8 else None)

    def inputs(self, setup: Setup, at: Pointer, columns: int) -> Iterator[Value]:
        a_word = 4 // at.dtype.itemsize
        whole = columns - columns % a_word
        for column in range(0, whole, a_word):
            word = load_word(at + column)
            for first in range(a_word // 2):
                yield word if a_word == 2 else byte_pair(word, first, at.dtype.kind == "i")
        for column in range(whole, columns, 2):
            low = at[column].to(np.int32)  # alone, it meets a zero code in the high half
            yield (low & 0xFFFF) | (at[column + 1].to(np.int32) << 16) if column + 1 < columns else low

    def add(self, setup: Setup, total: Value, loaded: Value, slot: int, x: Value) -> Value:
        if isinstance(setup.helper, Value):
            loaded = shifted_down(loaded, slot * self.coding.bits) & setup.helper
        elif self.coding.bits == 8:
            loaded = byte_pair(loaded, slot, self.coding.signed)
        return plus_two_products(total, pinned(loaded), x)

    def plus_inputs(self, total: Value, at: Pointer, columns: int) -> Value:
        for pair in self.inputs(Setup(at), at, columns - columns % 2):
            total = plus_two_products(total, pair, total.coerce(0x10001))
        return total + at[columns - 1].to(np.int32) if columns % 2 else total


class Paired(Plain):
    """Two products in one multiplication: the high half of (a + 2**16·b)(v + 2**16·u) is a·u + b·v.

    That holds while nothing is negative, so a copy of x counts from its least value.
    """

    depth = 2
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
        return 3 if self.core.is_arm and not self.core.is_thumb1 else 5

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
        return 2 * (self.job.x_range.high - self.job.x_range.low + 2**self.coding.bits)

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
        total = code.variable(code.zero())
        with code.loop(0, columns) as column:
            total.value += setup.helper[code.read_x(column)].to(np.int32)
        return total.value


def _triangle(numbers: Array) -> Array:
    return numbers * (numbers + 1) // 2


METHODS = Dual, Paired, Plain, Triangular
