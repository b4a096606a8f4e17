"""The paper's sharing taken to its end: within a group of columns, every sum that occurs is computed once.

A row then reads one term for each group. That edge carries the group's number as its `table`.

    y0 = x0 - x1 + x2 + x3         a = x0 - x1;  b = x2 + x3
    y1 = x0 - x1      + x3   ->    y0 = a @0 + b @1
    y2 =           x2 + x3         y1 = a @0 + x3 @1;  y2 = b @1

To find equal sums, a row's entries in a group are read as the digits of one number, its code. With `fixed`
groups those codes are all that has to be kept, and the result is the compact form of ir/table_matrix.py.
"""

from dataclasses import dataclass

import numpy as np

from cse_compiler.base.arrays import Array, is_whole, number_pairs, number_values, owners_of, starts_of
from cse_compiler.base.errors import CompileError
from cse_compiler.base.limits import MAX_DENSE_ENTRIES
from cse_compiler.ir.evaluate import unshared
from cse_compiler.ir.forms import Form, unshared_form, values_of
from cse_compiler.ir.row_scales import scales_in_stage
from cse_compiler.ir.sum_list import SumList
from cse_compiler.ir.table_matrix import MOST_ENTRIES, TableMatrix, WeightDigits, with_tables
from cse_compiler.passes.base import ArrayPass, register_pass

_WORTHWHILE = 0.8  # uneven groups cost more to build, so they must save this much


@register_pass
@dataclass(frozen=True)
class GroupColumns(ArrayPass):
    name = "group-columns"
    knows_stage = True
    entries: int = 32  # the sums that one table holds, zero included
    width: int = 8  # the most columns in a group
    fixed: bool = False  # every group is `width` neighbouring columns, however many sums that makes
    digits: int = 0  # with `fixed`: a weight is the least weight plus a number of so many digits
    columns: int = 0  # with `fixed`: only so many columns get tables; 0 for all

    def __post_init__(self) -> None:
        self.require("entries", 2, MOST_ENTRIES)
        self.require("width", 1, 8)
        self.require("digits", 0, 16)
        self.require("columns", 0)
        if (self.digits or self.columns) and not self.fixed:
            raise CompileError(f"{self.name}: digits and columns need fixed=true")

    def rewrite_compactly(self, form: Form) -> Form | None:
        if not self.fixed:
            return None
        flat = unshared_form(scales_in_stage(form) if isinstance(form, SumList) else form)
        values = values_of(flat)
        if self.digits and not (is_whole(values) and np.abs(values).max() < 2**31):
            raise CompileError(f"{self.name}: digits need whole weights below 2**31")
        digits = WeightDigits.of(values, self.digits)
        if digits.radix**self.width <= MOST_ENTRIES and flat.rows * flat.columns <= MAX_DENSE_ENTRIES:
            return TableMatrix.of(flat, digits, self.width, min(self.columns or flat.columns, flat.columns))
        if self.digits or self.columns:
            raise CompileError(
                f"{self.name}: with digits or columns, a table holds at most {MOST_ENTRIES} sums and T at "
                f"most {MAX_DENSE_ENTRIES:,} entries; use a smaller width, or more digits"
            )
        return None

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        flat = unshared(sum_list)
        columns, values, product_of_term = number_pairs(flat.sources, flat.weights)
        table_of, code_of = self.assign(columns, values)
        return with_tables(flat, table_of[product_of_term], code_of[product_of_term])

    def even_width(self, values: int) -> int:
        """How many columns a table takes if each has so many values besides zero; 0 if not even one."""
        return sum((values + 1) ** power <= self.entries for power in range(1, self.width + 1))

    def assign(self, columns: Array, values: Array) -> tuple[Array, Array]:
        """For each distinct product, sorted by column: its table, and what it adds to a row's code."""
        used, column_of = number_values(columns)
        alphabet, letter_of = number_values(values)
        radix = len(alphabet) + 1
        if self.fixed:
            if radix**self.width > 2**31:
                raise CompileError(
                    f"{self.name}: {radix - 1} values are too many for fixed groups of {self.width}"
                )
            return columns // self.width, (letter_of + 1) * radix ** (columns % self.width)
        width = self.even_width(len(alphabet))
        counts = np.bincount(column_of).tolist()
        whole, split = self._pack(counts, False), self._pack(counts, True)
        uneven = split if split[0].max(initial=0) < _WORTHWHILE * whole[0].max(initial=0) else whole
        if width and uneven[0].max(initial=0) + 1 >= _WORTHWHILE * -(-len(used) // width):
            return column_of // width, (letter_of + 1) * radix ** (column_of % width)
        return uneven

    def _pack(self, counts: list[int], split: bool) -> tuple[Array, Array]:
        """Fill tables in column order. With `split`, a column's values may straddle two tables."""
        pieces = []
        table, size, width = 0, 1, 0
        for left in counts:
            while left:
                room = self.entries // size - 1
                if width == self.width or room == 0 or (room < left and size > 1 and not split):
                    table, size, width = table + 1, 1, 0
                    continue
                taken = min(left, room)
                pieces.append((table, size, taken))
                left, size, width = left - taken, size * (taken + 1), width + 1
        tables, strides, sizes = np.array(pieces, np.int64).reshape(-1, 3).T
        piece = owners_of(sizes)
        return tables[piece], strides[piece] * (np.arange(len(piece)) - starts_of(sizes)[piece] + 1)
