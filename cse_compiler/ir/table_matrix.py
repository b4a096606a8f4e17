"""A compact form of a graph whose rows fetch their sums from lookup tables.

Each `width` neighbouring columns have a table, with an entry for every way to weigh them. A row stores one
index for each table. With the levels (0, −1, 1) and a width of 2, an index is digit0 + 3 × digit1:

    entry     0    1    2    3        4        5    6        7        8
    sum       0  −x0   x0  −x1   −x0−x1    x0−x1   x1   −x0+x1    x0+x1

So the row x0 − x1 + x3 has the index 5 for the first table, and 6 for the second.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, DType, narrowest, number_pairs, number_values, ranges, starts_of
from cse_compiler.ir.code_matrix import (
    CodeMatrix,
    dense_weights,
    row_blocks,
    sum_list_of_weights,
    weight_type,
)
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.rewrite import Draft
from cse_compiler.ir.sum_list import NO_TABLE, SumList

MOST_ENTRIES = 256  # so that an index is a byte


@dataclass(frozen=True)
class WeightDigits:
    """A weight is `least` plus a number of `count` digits, where a digit d is worth levels[d].

    Each digit is a fetch of its own from the same table, so weights of many values still get wide tables.
    Weights of 4 bits can be −8 plus four digits with the levels (0, 1): then 5 is −8 + 0b1101.
    """

    levels: tuple[float, ...]
    count: int = 1
    least: int = 0

    @classmethod
    def of(cls, values: Array, count: int) -> "WeightDigits":
        """For these distinct weights, in order. With a `count` of 0, a digit is just the weight."""
        if not count:
            return cls(tuple(sorted(values.tolist(), key=bool)))
        least = int(values[0])
        above = values.astype(np.int64) - least
        if count == 1:
            return cls(tuple(above.tolist()), 1, least)
        step = int(np.gcd.reduce(above)) or 1
        radix = next((one for one in range(2, MOST_ENTRIES + 1) if one**count > int(above[-1]) // step), 257)
        return cls(tuple(range(0, radix * step, step)), count, least)

    @property
    def radix(self) -> int:
        return len(self.levels)

    @property
    def option(self) -> int:
        """The `count` for which `of` gives these digits."""
        return self.count if self.least or self.count > 1 else 0

    def spell(self, weights: Array) -> Array:
        """The digits along a new first axis, the most significant first."""
        if weights.dtype == np.int8:  # `translate` is several times as fast as numpy's indexing
            of_byte = self.spell(np.arange(256).astype(np.int8).astype(np.int64))
            spelled = b"".join(weights.tobytes().translate(one.tobytes()) for one in of_byte)
            return np.frombuffer(spelled, np.uint8).reshape(self.count, *weights.shape)
        if self.count == 1:
            order = np.argsort(self.levels).astype(np.uint8)
            places = np.searchsorted(sorted(self.levels), weights - self.least)
            return order.take(places, mode="clip")[None]
        number = (weights.astype(np.int64) - self.least) // int(self.levels[1])
        powers = reversed(range(self.count))
        return np.stack([(number // self.radix**power % self.radix).astype(np.uint8) for power in powers])


@dataclass(frozen=True, eq=False)
class TableMatrix:
    """Tables may cover only the first columns. `rest` then has the plain terms of the others."""

    indices: Array  # uint8 [digit, row, table]
    digits: WeightDigits
    width: int
    covered: int  # columns. The last table may reach beyond them, where its digits are 0 and mean nothing.
    dtype: DType  # T's element type
    stage: OutputStage
    rest: SumList | None = None

    @classmethod
    def of(cls, flat: SumList | CodeMatrix, digits: WeightDigits, width: int, covered: int) -> "TableMatrix":
        indices = np.zeros((digits.count, flat.rows, -(-covered // width)), np.uint8)
        fits_bytes = isinstance(flat, CodeMatrix) or narrowest(flat.weights).dtype == np.int8
        dtype = np.int8 if fits_bytes else weight_type(flat.dtype)  # bytes are spelled much faster
        for rows in row_blocks(flat.rows, flat.columns):
            spelled = digits.spell(dense_weights(flat, dtype, rows)[:, :covered])
            for slot in range(width):
                part = spelled[..., slot::width]
                indices[:, rows, : part.shape[2]] += part * np.uint8(digits.radix**slot)
        rest = None
        if covered < flat.columns:
            rest = (flat if isinstance(flat, SumList) else flat.sum_list()).of_columns(covered, flat.columns)
        return cls(indices, digits, width, covered, flat.dtype, flat.stage, rest)

    @property
    def rows(self) -> int:
        return int(self.indices.shape[1])

    @property
    def columns(self) -> int:
        return self.covered if self.rest is None else self.rest.columns

    @property
    def tables(self) -> int:
        return int(self.indices.shape[2])

    @property
    def is_plain(self) -> bool:
        """Whether each row is just one entry of each table."""
        return self.digits.count == 1 and not self.digits.least and self.rest is None

    @property
    def entry_digits(self) -> Array:
        """[entry, slot]"""
        radix = self.digits.radix
        digits: Array = np.arange(radix**self.width)[:, None] // radix ** np.arange(self.width) % radix
        return digits

    def renumbered(self, numbers: Array) -> Array:
        """The indices, where a microkernel keeps entry e in the place numbers[e], below 256."""
        translation = np.resize(numbers, 256).astype(np.uint8).tobytes()
        return np.frombuffer(self.indices.tobytes().translate(translation), np.uint8).reshape(
            self.indices.shape
        )

    def weights(self, rows: slice = slice(None)) -> Array:
        """What the fetches of these rows come to, for each covered column."""
        if self.digits.count == 1 and not self.digits.least:
            return self._levels(self.indices[0, rows])
        total = np.zeros((1, 1), np.int64)
        for indices in self.indices[:, rows]:
            total = total * self.digits.radix + self._levels(indices)
        return total + self.digits.least

    def of_rows(self, rows: slice) -> "TableMatrix":
        rest = None if self.rest is None else self.rest.of_rows(rows)
        return replace(self, indices=self.indices[:, rows], stage=self.stage.of_rows(rows), rest=rest)

    def flat(self) -> SumList:
        """The same weights with no tables."""
        weights = self.weights()
        if self.rest is not None:
            covered, weights = weights, dense_weights(self.rest, weight_type(self.dtype))
            weights[:, : self.covered] = covered
        return sum_list_of_weights(weights, self.dtype, self.stage)

    def sum_list(self) -> SumList:
        """The graph written out, with a shared sum for each entry that a row fetches."""
        levels = self._levels(self.indices.reshape(-1, self.tables))  # a row for each digit of each row
        fetching = replace(sum_list_of_weights(levels, self.dtype, self.stage), columns=self.columns)
        alphabet, letters = number_values(fetching.weights)
        tables, slots = np.divmod(fetching.sources, self.width)
        grouped = with_tables(fetching, tables, (letters + 1) * (len(alphabet) + 1) ** slots)
        return grouped if self.is_plain else self._joined(grouped)

    def _levels(self, indices: Array) -> Array:
        recipes = narrowest(np.array(self.digits.levels))[self.entry_digits]
        levels: Array = recipes.take(indices, axis=0).reshape(len(indices), -1)[:, : self.covered]
        return levels

    def _joined(self, grouped: SumList) -> SumList:
        """Each digit's sum adds radix × that of the digit before. The last adds least × Σx, and `rest`."""
        shared, columns = grouped.shared, self.columns
        earlier = shared + 1 + np.arange(grouped.rows - self.rows)  # Σx comes between the entries and these
        last = shared + 1 + len(earlier) + np.arange(self.rows)
        groups: list[tuple[Any, Any, Any]] = [
            (grouped.owners + (grouped.owners >= shared), grouped.sources, grouped.weights),
            (shared, np.arange(self.covered), 1),
            (earlier + self.rows, columns + earlier, self.digits.radix),
            (last, columns + shared, self.digits.least),
        ]
        if self.rest is not None:
            groups.append((last[self.rest.owners], self.rest.sources, self.rest.weights))
        parts = zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
        owners, sources, weights = map(np.concatenate, parts)
        tables, order = np.full(len(owners), NO_TABLE), np.argsort(owners, kind="stable")
        tables[: len(grouped.sources)] = NO_TABLE if grouped.tables is None else grouped.tables
        starts = starts_of(np.bincount(owners, minlength=last[-1] + 1))
        terms = sources[order], weights[order], tables[order]
        return Draft(SumList(self.rows, columns, self.dtype, starts, *terms, self.stage)).finish(inline=False)


def with_tables(flat: SumList, tables: Array, codes: Array) -> SumList:
    """Joins each row's terms of one table into a shared sum, which all rows with those same terms read.

    For each term, `tables` has its table, and `codes` what it adds to a number that tells such sums apart.
    """
    # A row's terms are sorted by column and tables follow columns, so each fetch is a run of terms.
    rows = flat.owners
    firsts = np.flatnonzero(np.diff(tables, prepend=-1) | np.diff(rows, prepend=-1))
    if not len(firsts):
        return flat
    sizes = np.diff(firsts, append=len(tables))
    several = np.flatnonzero(sizes > 1)
    patterns, _, pattern_of = number_pairs(tables[firsts[several]], np.add.reduceat(codes, firsts)[several])
    example = np.zeros(len(patterns), np.int64)
    example[pattern_of] = several
    held = ranges(firsts[example], sizes[example])

    sources, weights = flat.sources[firsts], flat.weights[firsts]
    sources[several], weights[several] = flat.columns + pattern_of, 1
    return replace(
        flat,
        starts=starts_of(np.concatenate([sizes[example], np.bincount(rows[firsts], minlength=flat.rows)])),
        sources=np.concatenate([flat.sources[held], sources]),
        weights=np.concatenate([flat.weights[held], weights]),
        tables=np.concatenate([np.full(len(held), NO_TABLE), tables[firsts]]),
    )
