"""Lookups on instructions that fetch single bytes."""

import numpy as np

from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.table.grouped.lookups.base import BYTE, NARROW, TableLookup


class _ByteShuffle(TableLookup):
    def codes(self, words: Pointer, shift: int) -> Value:
        word = words.load(0, self.lanes)
        return word if self.bits == 8 else (word.view(np.uint16) >> shift).view(BYTE) & 15

    def _interleave(self, low: Value, high: Value) -> Value:
        return low.shuffle([lane + side * self.lanes for lane in self.code_lanes for side in (0, 1)], high)


class BytePlanes(_ByteShuffle):
    """NEON's tbl fetches bytes: one fetch for each byte of an entry, and then they are interleaved."""

    @classmethod
    def variants(cls, job: Job) -> list[TableLookup]:
        if "neon" not in job.target.features:
            return []
        variants = [(NARROW, 8, job.costs.neon_fetch_narrow)] * job.x_fits_a_byte
        variants += [(job.sum_dtype, 4, job.costs.neon_fetch_full)] * (job.sum_dtype.itemsize == 4)
        return [
            cls(dtype=dtype, entries=16, lanes=16, word=BYTE, bits=4, at_once=at_once, cost=cost)
            for dtype, at_once, cost in variants
        ]

    def split(self, table: Value) -> list[Value]:
        size = self.dtype.itemsize
        return [table.view(BYTE).shuffle(range(plane, 16 * size, size)) for plane in range(size)]

    def fetch(self, table: list[Value], codes: Value) -> list[Value]:
        parts = [plane.intrinsic("llvm.aarch64.neon.tbl1.v16i8", plane, codes) for plane in table]
        while len(parts) > 1:
            wide = f"u{2 * parts[0].dtype.itemsize}"
            parts = [
                self._interleave(low, high).view(wide)
                for low, high in zip(parts[::2], parts[1::2], strict=True)
            ]
        return [parts[0].view(self.dtype)]


class Digits(_ByteShuffle):
    """AVX2's pshufb fetches bytes too. An entry is 32·high + low, and both digits add up as bytes.

    The low digit is in −16..15, so 200 is 32·6 + 8 and −20 is 32·(−1) + 12.
    """

    @classmethod
    def variants(cls, job: Job) -> list[TableLookup]:
        if not (job.x_fits_a_byte and job.target.has_avx2 and not job.target.has_avx512):
            return []
        return [
            cls(dtype=NARROW, entries=16, lanes=32, word=BYTE, bits=8, at_once=6, cost=job.costs.fetch_digits)
        ]

    @property
    def code_lanes(self) -> list[int]:
        # x86 interleaves within blocks of 16 bytes.
        return [
            block + half + lane for half in (0, 8) for block in range(0, self.lanes, 16) for lane in range(8)
        ]

    def safe_sums(self, largest: int) -> int:
        return 127 // max(16, (largest + 16) // 32)

    def split(self, table: Value) -> list[Value]:
        high = (table + 16) >> 5
        return [digit.to(np.int8).shuffle([*range(16)] * 2) for digit in (table - high * 32, high)]

    def fetch(self, table: list[Value], codes: Value) -> list[Value]:
        return [digits.intrinsic("llvm.x86.avx2.pshuf.b", digits, codes) for digits in table]

    def join(self, parts: list[Value]) -> Value:
        pairs = self._interleave(*parts)
        halves = [pairs.part(first, self.lanes) for first in (0, self.lanes)]
        weights = halves[0].view(NARROW).coerce(32 << 8 | 1).view(np.int8)
        low, high = (
            half.view(NARROW).intrinsic("llvm.x86.avx2.pmadd.ub.sw", weights, half) for half in halves
        )
        return low.shuffle(range(self.lanes), high)
