"""vpermps, vpermw, vpermi2ps and their kin, which ignore the upper bits of an index."""

import numpy as np

from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.table.grouped.lookups.base import NARROW, TableLookup
from cse_compiler.base.arrays import DType


class Permute(TableLookup):
    @classmethod
    def variants(cls, job: Job) -> list[TableLookup]:
        target, size = job.target, job.sum_dtype.itemsize
        cost = job.costs.fetch_permute_512 if target.has_avx512 else job.costs.fetch_permute_256

        def held_in(registers: int, dtype: DType, at_once: int) -> TableLookup:
            lanes, word = target.lanes(dtype), np.dtype(f"u{dtype.itemsize}")
            entries = registers * lanes
            bits = entries.bit_length() - 1
            return cls(
                dtype=dtype, entries=entries, lanes=lanes, word=word, bits=bits, at_once=at_once, cost=cost
            )

        if target.has_avx512:
            full = [
                held_in(1, job.sum_dtype, at_once=24 if size == 4 else 21),
                held_in(2, job.sum_dtype, at_once=12),
            ]
            return full + [held_in(1, NARROW, at_once=24)] * job.x_fits_a_byte
        return [held_in(1, job.sum_dtype, at_once=10)] * (target.has_avx2 and size == 4)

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
