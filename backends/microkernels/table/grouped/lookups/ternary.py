"""Ternary weights and 8-bit x on AVX-512 VBMI: four columns a table, and 64 rows a fetch.

vpermi2b picks from 128 bytes, so an entry is fetched as two digits, 32·high + low. Entry
a + 3b + 9c + 32d holds the sum for the digits a to d, where 1 stands for +1 and 2 for −1.
The weights (1, 0, −1, −1) have the code 1 + 0 + 18 + 64.
"""

from dataclasses import replace

import numpy as np

from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.table.grouped.lookups.base import (
    BYTE,
    NARROW,
    TableLookup,
    weighted_sum,
)
from cse_compiler.backends.microkernels.table.grouped.lookups.bytewise import Digits
from cse_compiler.backends.microkernels.table.grouped.tables import TableSet
from cse_compiler.base.arrays import Array

_STRIDES = np.array([1, 3, 9, 32])
_LOW_BIAS = 96  # six low digits add up to 186; less this, they fit a signed byte


class TernaryDigits(Digits):
    widest = 4
    sweep_bias = _LOW_BIAS

    @classmethod
    def offered(cls, job: Job) -> list[TableLookup]:
        if not (job.x_fits_a_byte and job.target.has_avx512 and "avx512vbmi" in job.target.features):
            return []
        cost = job.costs.fetch_ternary_digits
        return [cls(dtype=NARROW, entries=81, lanes=64, word=BYTE, bits=8, at_once=6, cost=cost)]

    def centre(self, job: Job) -> int:
        """Unsigned inputs would double an entry's range, so 128 comes off them, and back into the totals."""
        return 0 if job.x_range.fits(np.int8) else 128

    def fits(self, job: Job, recipes: Array) -> bool:
        return recipes.shape[1] <= self.widest and bool(np.isin(recipes, (-1, 0, 1)).all())

    def largest_entry(self, job: Job, recipes: Array) -> int:
        return super().largest_entry(job, np.ones((1, self.widest, 1), np.int64) * [1, -1])

    @property
    def recipe_entries(self) -> int:
        return 32

    def encode(self, table_set: TableSet) -> TableSet:
        width = table_set.columns.shape[1]
        entries = (table_set.recipes.astype(np.int64) % 3 * _STRIDES[:width, None]).sum(axis=1)
        return replace(
            table_set,
            columns=np.pad(table_set.columns, ((0, 0), (0, self.widest - width))),
            recipes=np.array([0, 1, -1])[np.arange(32) // _STRIDES[None, :3, None] % 3],
            codes=table_set.pick(entries.astype(np.uint8)),
        )

    def first_totals(self, job: Job, table_set: TableSet, sweeps: int) -> Array | None:
        row_sums = table_set.pick(table_set.recipes.sum(axis=1).astype(np.int8)).sum(axis=0, dtype=np.int64)
        totals: Array = self.centre(job) * row_sums + _LOW_BIAS * sweeps
        return totals

    def build(self, job: Job, inputs: list[Value], recipe: Pointer, is_first: bool) -> list[Value]:
        middle = weighted_sum(job, inputs[:3], [recipe.load(32 * slot, 32) for slot in range(3)])
        thirds = [middle, middle + inputs[3], middle - inputs[3]]
        low = [half & 31 for half in _low_bytes(thirds)]
        low = [half - _LOW_BIAS for half in low] if is_first else low
        return low + _low_bytes([third >> 5 for third in thirds])

    def fetch(self, table: list[Value], codes: Value) -> list[Value]:
        name = "llvm.x86.avx512.vpermi2var.qi.512"
        return [first.intrinsic(name, first, codes, second) for first, second in (table[:2], table[2:])]


def _low_bytes(thirds: list[Value]) -> list[Value]:
    first, second, third = (part.view(np.int8) for part in thirds)
    return [first.shuffle(range(0, 128, 2), second), third.shuffle([*range(0, 64, 2)] * 2)]
