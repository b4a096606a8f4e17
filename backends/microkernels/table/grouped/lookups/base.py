"""What a lookup provides, with the defaults that most keep."""

from dataclasses import dataclass

import numpy as np

from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job
from cse_compiler.base.arrays import Array, DType
from cse_compiler.ir.ranges import weighted_ranges

BYTE, HALF_WORD, NARROW = np.dtype(np.uint8), np.dtype(np.uint16), np.dtype(np.int16)


@dataclass(frozen=True, kw_only=True)
class TableLookup:
    """A fetch may come in several parts, which are added up apart and joined at the end of a sweep."""

    dtype: DType  # of a table's entries
    entries: int
    lanes: int  # rows that one fetch serves
    word: DType  # holds one row's codes for several tables
    bits: int  # between two codes in a word
    at_once: int  # tables that are built together and then swept over the rows
    cost: float  # cycles of one fetch and its addition

    @classmethod
    def variants(cls, job: Job) -> list["TableLookup"]:
        """The variants that this job's target and types allow."""
        raise NotImplementedError

    # What it can hold.

    def largest_entry(self, job: Job, recipes: Array) -> int:
        return weighted_ranges(recipes, job.x_range, axis=1).hull().magnitude

    def safe_sums(self, largest: int) -> int:
        """How many 16-bit entries up to `largest` one sweep can add."""
        return np.iinfo(NARROW).max // max(largest, 1)

    def fits(self, job: Job, recipes: Array) -> bool:
        return self.dtype == job.sum_dtype or self.safe_sums(self.largest_entry(job, recipes)) >= 2

    # How its constants are laid out.

    @property
    def code_shifts(self) -> list[int]:
        """Where the codes lie in a word."""
        return list(range(0, 8 * self.word.itemsize - self.bits + 1, self.bits))

    @property
    def code_lanes(self) -> list[int]:
        """For each row of a fetch, the lane that holds its code."""
        return list(range(self.lanes))

    # The code that it emits.

    def build(self, job: Job, inputs: list[Value], recipe: Pointer) -> list[Value]:
        """One table of a sweep, in registers."""
        factors = [recipe.load(slot * self.entries, self.entries) for slot in range(len(inputs))]
        return self.split(weighted_sum(job, inputs, factors))

    def split(self, table: Value) -> list[Value]:
        return [table.part(first, self.lanes) for first in range(0, self.entries, self.lanes)]

    def codes(self, words: Pointer, shift: int) -> Value:
        raise NotImplementedError

    def fetch(self, table: list[Value], codes: Value) -> list[Value]:
        raise NotImplementedError

    def join(self, parts: list[Value]) -> Value:
        return parts[0]


def weighted_sum(job: Job, inputs: list[Value], factors: list[Value]) -> Value:
    """A zero factor must leave its input out, since 0 × inf is NaN. AVX-512 masks that for free."""
    total: Value | None = None
    for value, factor in zip(inputs, factors, strict=True):
        if job.is_float and not job.target.has_avx512:
            value = value.splat(factor.lanes).where(factor.differs(0), 0)
        grown = factor * value if total is None else total.plus_product(factor, value)
        if job.is_float and job.target.has_avx512:
            grown = grown.where(factor.differs(0), 0 if total is None else total)
        total = grown
    assert total is not None
    return total
