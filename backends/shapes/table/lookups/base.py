"""The ways that a target can fetch from a small table for many rows at once."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job

from cse_compiler.base.arrays import Array, DType

_BYTE, _NARROW = np.dtype(np.uint8), np.dtype(np.int16)


@dataclass(frozen=True)
class Lookup:
    """Tables in memory, one row at a time: correct on every target.

    A fetch may come in several parts, which are added up apart and joined at the end of a sweep.
    """

    widest: ClassVar[int] = 5  # the most columns that its groups are given

    dtype: DType  # of a table's entries
    entries: int
    lanes: int  # rows that one fetch serves
    word: DType  # holds one row's codes for several tables
    bits: int  # between two codes in a word
    at_once: int  # tables that are built together and then swept over the rows
    cost: float  # cycles of one fetch and its addition

    @property
    def code_shifts(self) -> list[int]:
        """Where the codes lie in a word."""
        return list(range(0, 8 * self.word.itemsize - self.bits + 1, self.bits))

    @property
    def code_lanes(self) -> list[int]:
        """For each row of a fetch, the lane that holds its code."""
        return list(range(self.lanes))

    def safe_sums(self, largest: float) -> int:
        """How many 16-bit entries up to `largest` one sweep can add."""
        return int(np.iinfo(_NARROW).max // max(largest, 1))

    def fits(self, job: Job, weights: Array, width: int, weight_sum: float) -> bool:
        """Whether it can hold tables of `width` columns, whose weights' sizes add up to `weight_sum`."""
        return self.dtype == job.sum_dtype or self.safe_sums(weight_sum * job.largest_input) >= 2

    def codes(self, words: Pointer, shift: int) -> Value:
        return (words[0] >> shift) & (self.entries - 1)

    def prepare(self, table: Value) -> list[Value]:
        return [table.part(first, self.lanes) for first in range(0, self.entries, self.lanes)]

    def fetch(self, table: list[Value], codes: Value) -> list[Value]:
        raise NotImplementedError

    def join(self, parts: list[Value]) -> Value:
        return parts[0]


class _Permute(Lookup):
    """vpermps, vpermw, vpermi2ps and their kin, which ignore the upper bits of an index."""

    def codes(self, words: Pointer, shift: int) -> Value:
        return words.load(0, self.lanes) >> shift

    def fetch(self, table: list[Value], codes: Value) -> list[Value]:
        kind = {"float32": "ps", "float64": "pd", "int16": "w", "int32": "d", "int64": "q"}[self.dtype.name]
        if len(table) == 2:
            name = f"avx512.vpermi2var.{kind}.512"
        elif self.lanes * self.dtype.itemsize == 32:
            name = f"avx2.perm{kind}"
        else:
            name = (
                "avx512.permvar." + {"ps": "sf", "pd": "df", "w": "hi", "d": "si", "q": "di"}[kind] + ".512"
            )
        return [table[0].intrinsic(f"llvm.x86.{name}", table[0], codes, *table[1:])]


class _ByteShuffle(Lookup):
    def codes(self, words: Pointer, shift: int) -> Value:
        word = words.load(0, self.lanes)
        return word if self.bits == 8 else (word.view(np.uint16) >> shift).view(_BYTE) & 15

    def _interleave(self, low: Value, high: Value) -> Value:
        return low.shuffle([lane + side * self.lanes for lane in self.code_lanes for side in (0, 1)], high)


class _BytePlanes(_ByteShuffle):
    """NEON's tbl fetches bytes: one fetch for each byte of an entry, and then they are interleaved."""

    def prepare(self, table: Value) -> list[Value]:
        size = self.dtype.itemsize
        return [table.view(_BYTE).shuffle(range(plane, 16 * size, size)) for plane in range(size)]

    def fetch(self, table: list[Value], codes: Value) -> list[Value]:
        parts = [plane.intrinsic("llvm.aarch64.neon.tbl1.v16i8", plane, codes) for plane in table]
        while len(parts) > 1:
            wide = f"u{2 * parts[0].dtype.itemsize}"
            parts = [
                self._interleave(low, high).view(wide)
                for low, high in zip(parts[::2], parts[1::2], strict=True)
            ]
        return [parts[0].view(self.dtype)]


class _Digits(_ByteShuffle):
    """AVX2's pshufb fetches bytes too. An entry is 32·high + low, and both digits add up as bytes."""

    @property
    def code_lanes(self) -> list[int]:
        # x86 interleaves within blocks of 16 bytes.
        return [
            block + half + lane for half in (0, 8) for block in range(0, self.lanes, 16) for lane in range(8)
        ]

    def safe_sums(self, largest: float) -> int:
        return int(127 // max(16, (largest + 16) // 32))

    def prepare(self, table: Value) -> list[Value]:
        high = (table + 16) >> 5
        return [digit.to(np.int8).shuffle([*range(16)] * 2) for digit in (table - high * 32, high)]

    def fetch(self, table: list[Value], codes: Value) -> list[Value]:
        return [digits.intrinsic("llvm.x86.avx2.pshuf.b", digits, codes) for digits in table]

    def join(self, parts: list[Value]) -> Value:
        pairs = self._interleave(*parts)
        halves = [pairs.part(first, self.lanes) for first in (0, self.lanes)]
        weights = halves[0].view(_NARROW).coerce(32 << 8 | 1).view(np.int8)
        name = "llvm.x86.avx2.pmadd.ub.sw" if self.lanes == 32 else "llvm.x86.avx512.pmaddubs.w.512"
        low, high = (half.view(_NARROW).intrinsic(name, weights, half) for half in halves)
        return low.shuffle(range(self.lanes), high)


class TernaryDigits(_Digits):
    """The same with vpermi2b; `table_ternary.py` builds its tables."""

    widest = 4

    def fits(self, job: Job, weights: Array, width: int, weight_sum: float) -> bool:
        return width <= self.widest and bool(np.isin(weights, (-1, 0, 1)).all())

    def fetch(self, table: list[Value], codes: Value) -> list[Value]:
        name = "llvm.x86.avx512.vpermi2var.qi.512"
        return [first.intrinsic(name, first, codes, second) for first, second in (table[:2], table[2:])]


def lookups_for(job: Job) -> list[Lookup]:
    """Those with fewer entries are cheaper, and come first. One of them always fits."""
    target, dtype = job.target, job.sum_dtype
    size, half, word = dtype.itemsize, np.dtype(np.uint16), np.dtype(f"u{dtype.itemsize}")
    narrow: list[Lookup] = []
    full: list[Lookup] = []
    ternary: list[Lookup] = []
    if target.has_avx512:
        ternary = [TernaryDigits(_NARROW, 81, 64, _BYTE, 8, 6, 3.0)] * ("avx512vbmi" in target.features)
        narrow = [_Permute(_NARROW, 32, 32, half, 5, 24, 1.7)]
        full = [_Permute(dtype, 16, 16, word, 4, 24, 1.7), _Permute(dtype, 32, 16, word, 5, 12, 1.7)]
        if size == 8:
            full = [_Permute(dtype, 8, 8, word, 3, 21, 1.7), _Permute(dtype, 16, 8, word, 4, 12, 1.7)]
    elif target.has_avx2:
        narrow = [_Digits(_NARROW, 16, 32, _BYTE, 8, 6, 1.9)]
        full = [_Permute(dtype, 8, 8, word, 3, 10, 1.05)] * (size == 4)
    elif "neon" in target.features:
        narrow = [_BytePlanes(_NARROW, 16, 16, _BYTE, 4, 8, 3)]
        full = [_BytePlanes(dtype, 16, 16, _BYTE, 4, 4, 6)] * (size == 4)
    in_memory = Lookup(dtype, 32, 1, half, 5, 6, 1.3 if target.vector_bytes else 4.5)
    return [*(narrow + ternary) * (job.x_dtype.itemsize == 1), *(full or [in_memory])]
