"""Methods for Arm's dual multiply-add."""

from collections.abc import Iterator

import numpy as np

from cse_compiler.backends.codegen.program import Tile
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.codegen.words import (
    byte_pair,
    load_word,
    pinned,
    plus_two_products,
    shifted_down,
)
from cse_compiler.backends.microkernels.dense.packed.codes import Coding
from cse_compiler.backends.microkernels.dense.packed.method import Plain, Setup, sum_over_x
from cse_compiler.base.arrays import Array


class Dual(Plain):
    """Arm's smlad. A word of four inputs gives the pairs (0, 2) and (1, 3), so x needs no copy."""

    depth = 2
    input_pass_cycles = 2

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

    def arranged(self, codes: Array) -> Array:
        order, whole = np.arange(codes.shape[1]), codes.shape[1] // 4 * 4
        if self.job.x_dtype.itemsize == 1:
            order[:whole] = order[:whole].reshape(-1, 2, 2).swapaxes(1, 2).ravel()
        return super().arranged(codes[:, order])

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


class Overlaid(Plain):
    """Four 8-bit weights in three instructions, because the first smlad takes them as they were loaded.

    A halfword holds 256a + b, with b unsigned. For the signed bytes u and v,
    (256a + b)(u − 128) + b(256v + 127 − u) = 256(a·u + b·v) − (32768a + b).
    The second factor of b is x's own halfword with seven bits flipped. A total has 24 bits left for the sum.
    """

    depth = 4
    input_pass_cycles = 2
    row_constant_bytes = 4
    spare_bits = 8

    @property
    def applies(self) -> bool:
        takes_types = self.job.x_dtype.itemsize == 1 and self.coding == Coding(8, signed=True)
        return self.core.has_dsp and takes_types and self.reach < 2**23

    @property
    def rows(self) -> int:
        return 4

    def slot_instructions(self) -> float:
        return 3

    def input_cycles(self) -> float:
        return 4

    def arranged(self, codes: Array) -> Array:
        pairs = super().arranged(codes).reshape(len(codes), -1, 2)
        swapped: Array = pairs[..., ::-1] + np.array([128, 0], np.int32)
        return swapped.reshape(len(codes), -1)

    def row_constants(self, codes: Array) -> Array | None:
        """An unsigned x counts as 128 less. That also holds for the zeros that fill up its last word."""
        pairs = self.arranged(codes).astype(np.int64)
        b, a = pairs[:, ::2].sum(axis=1), pairs[:, 1::2].sum(axis=1)
        lost = 128 * codes.sum(axis=1, dtype=np.int64) * (self.job.x_dtype.kind == "u")
        constants: Array = 32768 * a + b + 256 * lost
        return constants

    def set_up(self, code: Tile, columns: int) -> Setup:
        return Setup(code.x, code.opaque(~0x00FF00FF, np.int32, 1))

    def inputs(self, setup: Setup, at: Pointer, columns: int) -> Iterator[Value]:
        for column in range(0, columns, 4):
            if column + 4 <= columns:
                word = load_word(at + column)
            else:
                last = [at.view(np.uint8)[column + one].to(np.int32) << 8 * one for one in range(columns % 4)]
                word = sum(last[1:], last[0])
            yield pinned(word ^ (0x007F007F if at.dtype.kind == "i" else 0x80FF80FF))

    def add(self, setup: Setup, total: Value, loaded: Value, slot: int, x: Value) -> Value:
        assert isinstance(setup.helper, Value)
        total = plus_two_products(total, loaded, ~x | setup.helper)
        return plus_two_products(total, pinned(byte_pair(loaded, 0, signed=False)), x)

    def surplus(self, code: Tile, setup: Setup, columns: int) -> Value | None:
        """Each b is 128 more than its weight."""

        def plus_every_v(total: Value, at: Pointer, count: int) -> Value:
            for x in self.inputs(setup, at, count):
                total = plus_two_products(total, byte_pair(x, 1), x.coerce(0x10001))
            return total

        return sum_over_x(code, columns, plus_every_v) << 15
