"""The paper's sharing taken to its end: within a group of columns, every sum that occurs is computed once.

A row then reads one term for each group. That edge carries the group's number as its `table`.

    y0 = x0 - x1 + x2 + x3         a = x0 - x1;  b = x2 + x3
    y1 = x0 - x1      + x3   ->    y0 = a @0 + b @1
    y2 =           x2 + x3         y1 = a @0 + x3 @1;  y2 = b @1

To find equal sums, a row's entries in a group are read as the digits of one number, its code.
"""

from dataclasses import dataclass, replace

import numpy as np

from cse_compiler.base.arrays import Array, number_pairs, number_values, owners_of, ranges, starts_of
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.evaluate import unshared
from cse_compiler.ir.sum_list import NO_TABLE, SumList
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

    def __post_init__(self) -> None:
        self.require("entries", 2, 256)
        self.require("width", 1, 8)

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        flat = unshared(sum_list)
        columns, values, product_of_term = number_pairs(flat.sources, flat.weights)
        table_of, code_of = self.assign(columns, values)

        # A row's terms are sorted by column and tables follow columns, so each lookup is a run of terms.
        tables, rows = table_of[product_of_term], flat.owners
        firsts = np.flatnonzero(np.diff(tables, prepend=-1) | np.diff(rows, prepend=-1))
        if not len(firsts):
            return flat
        sizes = np.diff(firsts, append=len(tables))
        several = np.flatnonzero(sizes > 1)
        codes = np.add.reduceat(code_of[product_of_term], firsts)
        patterns, _, pattern_of = number_pairs(tables[firsts[several]], codes[several])
        example = np.zeros(len(patterns), np.int64)
        example[pattern_of] = several
        held = ranges(firsts[example], sizes[example])

        sources, weights = flat.sources[firsts], flat.weights[firsts]
        sources[several], weights[several] = flat.columns + pattern_of, 1
        return replace(
            flat,
            starts=starts_of(
                np.concatenate([sizes[example], np.bincount(rows[firsts], minlength=flat.rows)])
            ),
            sources=np.concatenate([flat.sources[held], sources]),
            weights=np.concatenate([flat.weights[held], weights]),
            tables=np.concatenate([np.full(len(held), NO_TABLE), tables[firsts]]),
        )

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
        width = sum(radix**power <= self.entries for power in range(1, self.width + 1))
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
