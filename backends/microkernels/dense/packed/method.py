"""A method adds code × input to a row's total. A step takes `depth` columns, and a slot is one row's step."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cse_compiler.backends.codegen.program import Tile
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.codegen.words import (
    field,
    load_narrow,
    pinned,
)
from cse_compiler.backends.cores import Core
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.dense.packed.codes import Coding
from cse_compiler.base.arrays import Array


@dataclass(frozen=True)
class Setup:
    """What a kernel has ready before its first row."""

    inputs: Pointer
    helper: Value | Pointer | None = None


@dataclass(frozen=True)
class Plain:
    """One multiplication for each weight. The other methods override what they do otherwise."""

    core: Core
    job: Job
    coding: Coding
    reach: int  # no row's sum is larger
    depth: ClassVar[int] = 1
    input_pass_cycles: ClassVar[float] = 6  # for each column, to add x up or copy it before the first row
    row_constant_bytes: ClassVar[int] = 0
    spare_bits: ClassVar[int] = 0  # low bits of a total that are shifted out last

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
        return self.depth > 1 or self.coding.bits < 8

    @property
    def slots_a_load(self) -> int:
        return 32 // self.depth // self.coding.bits if self.in_words else 1

    @property
    def loads_together(self) -> int:
        """Two become an ldrd. Narrower codes gain too little for the register."""
        return 2 if self.core.has_dsp and self.in_words and self.coding.bits >= 4 else 1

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

    def arranged(self, codes: Array) -> Array:
        """Each row in the order of the steps, and filled up to a whole one."""
        return np.pad(codes, ((0, 0), (0, -codes.shape[1] % self.depth)))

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


def sum_over_x(code: Tile, columns: int, plus: Callable[[Value, Pointer, int], Value]) -> Value:
    """`plus` adds to a total what some columns, from a place in x, contribute."""
    span = 4 if code.program.job.for_size else 16 if columns > 128 else 8
    trips, rest = divmod(columns, span)
    total = code.variable(code.zero())
    if trips:
        with code.walk_whole(code.x, trips, span) as at:
            total.value = plus(total.value, at, span)
    return plus(total.value, code.x + trips * span, rest)
