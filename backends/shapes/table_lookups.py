"""The ways that a target can fetch from a small table for many rows at once."""

from dataclasses import dataclass

import numpy as np

from cse_compiler.arrays import DType
from cse_compiler.backends.codegen.program import Tile
from cse_compiler.backends.codegen.values import Value
from cse_compiler.backends.targets import Target
import os


@dataclass(frozen=True)
class Lookup:
    """Tables in memory, one row at a time: correct on every target."""

    dtype: DType  # of a table's entries
    entries: int
    lanes: int  # rows that one fetch serves
    word: DType  # holds one row's codes for several tables
    at_once: int  # tables that are built together and then swept over the rows
    cost: float  # cycles of one fetch and its addition

    @property
    def code_bits(self) -> int:
        return (self.entries - 1).bit_length()

    @property
    def code_shifts(self) -> list[int]:
        """Where the codes lie in a word."""
        return list(range(0, 8 * self.word.itemsize - self.code_bits + 1, self.code_bits))

    def extract(self, word: Value, shift: int) -> Value:
        return (word >> shift) & (self.entries - 1)

    def prepare(self, table: Value) -> list[Value]:
        raise NotImplementedError

    def fetch(self, table: list[Value], codes: Value) -> Value:
        raise NotImplementedError


class _TwoRegisterPermute(Lookup):
    """AVX-512: vpermi2ps and its kin, or vpermw for 16-bit entries. They ignore an index's upper bits."""

    def extract(self, word: Value, shift: int) -> Value:
        return word >> shift

    def prepare(self, table: Value) -> list[Value]:
        return [table.part(first, self.lanes) for first in range(0, self.entries, self.lanes)]

    def fetch(self, table: list[Value], codes: Value) -> Value:
        if len(table) == 1:
            return table[0].intrinsic("llvm.x86.avx512.permvar.hi.512", table[0], codes)
        kind = {"float32": "ps", "float64": "pd", "int32": "d", "int64": "q"}[self.dtype.name]
        return table[0].intrinsic(f"llvm.x86.avx512.vpermi2var.{kind}.512", table[0], codes, table[1])


class _OneRegisterPermute(Lookup):
    """AVX2: vpermps or vpermd, with eight entries."""

    def extract(self, word: Value, shift: int) -> Value:
        return word >> shift

    def prepare(self, table: Value) -> list[Value]:
        return [table]

    def fetch(self, table: list[Value], codes: Value) -> Value:
        name = "llvm.x86.avx2.permps" if self.dtype.kind == "f" else "llvm.x86.avx2.permd"
        return table[0].intrinsic(name, table[0], codes)


class _BytePlanes(Lookup):
    """AVX2's pshufb and NEON's tbl fetch bytes: one fetch for each byte of an entry, then interleave."""

    def extract(self, word: Value, shift: int) -> Value:
        return (word.view(np.uint16) >> shift).view(np.uint8) & 15

    def prepare(self, table: Value) -> list[Value]:
        size, octets = self.dtype.itemsize, table.view(np.uint8)
        return [octets.shuffle([lane % 16 * size + plane for lane in range(self.lanes)]) for plane in range(size)]

    def fetch(self, table: list[Value], codes: Value) -> Value:
        name = "llvm.x86.avx2.pshuf.b" if self.lanes == 32 else "llvm.aarch64.neon.tbl1.v16i8"
        parts = [plane.intrinsic(name, plane, codes) for plane in table]
        while len(parts) > 1:
            order = self.row_order() if self.lanes == 32 else range(self.lanes)
            picks = [lane + side * self.lanes for lane in order for side in (0, 1)]
            wide = np.dtype(f"u{2 * parts[0].dtype.itemsize}")
            parts = [low.shuffle(picks, high).view(wide) for low, high in zip(parts[::2], parts[1::2], strict=True)]
        return parts[0].view(self.dtype)

    def row_order(self) -> list[int]:
        """AVX2 interleaves within 16-byte halves, so row r takes its code from this lane."""
        return [*range(8), *range(16, 24), *range(8, 16), *range(24, 32)]


def code_lanes(lookup: Lookup) -> list[int]:
    """For each row of a fetch, the lane that holds its code."""
    return lookup.row_order() if isinstance(lookup, _BytePlanes) and lookup.lanes == 32 else [*range(lookup.lanes)]


def lookup_for(target: Target, dtype: DType) -> Lookup:
    size, byte = dtype.itemsize, np.dtype(np.uint8)
    if target.has_avx512:
        word = np.dtype(f"u{size}")
        entries, at_once = {2: (32, 24), 4: (32, 12), 8: (16, 12)}[size]
        return _TwoRegisterPermute(dtype, entries, 64 // size, word, at_once, 1.7)
    if target.has_avx2 and size == 4:
        return _OneRegisterPermute(dtype, 8, 8, np.dtype(np.uint32), 10, 1.2)
    if target.has_avx2 and size == 2:
        return _BytePlanes(dtype, 16, 32, byte, 4, 2.6)
    if "neon" in target.features and size <= 4:
        return _BytePlanes(dtype, 16, 16, byte, 16 // size, 1.5 * size)
    return Lookup(dtype, 32, 1, np.dtype(np.uint16), 6, 1.5)
