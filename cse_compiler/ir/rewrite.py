"""Edits a sum list as a loose list of terms, then puts it back into canonical form."""

from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import Array, is_power_of_two, number_pairs, ranges, starts_of
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.sum_list import NO_TABLE, SumList


class Draft:
    """Terms in any order. Sums keep the numbers that they have in `base`; new ones follow the rows.

    Sum s is read as signal columns + s. Rows must not be read.
    """

    def __init__(self, base: SumList, keep: Array | None = None) -> None:
        """Start from the terms of `base` that the mask `keep` selects, or from all, with their tables."""
        chosen = slice(None) if keep is None else keep
        self._base, self.columns = base, base.columns
        self.sums = base.shared + base.rows
        self.owners = base.owners[chosen]
        self.sources = base.sources[chosen].astype(np.int64)
        self.weights = base.weights[chosen].copy()
        self._tables = base.tables if keep is None else None

    @classmethod
    def empty(cls, base: SumList) -> "Draft":
        return cls(base, np.zeros(len(base.sources), bool))

    def new_sums(self, count: int) -> Array:
        self.sums += count
        return np.arange(self.sums - count, self.sums)

    def add(self, owners: Array, sources: Array, weights: Array) -> None:
        self.owners = np.concatenate([self.owners, owners])
        self.sources = np.concatenate([self.sources, sources])
        self.weights = np.concatenate([self.weights, weights.astype(self.weights.dtype)])
        self._tables = None

    def finish(self, inline: bool = True) -> SumList:
        """Fold aliases and repeated terms, drop dead sums, and order the rest.

        With `inline`, a sum that is read once, with weight ±1, joins its reader.
        """
        while self._drop_dead() | self._fold_aliases() or self._inline(inline) or self._merge_repeats():
            pass
        base = self._base
        order = np.argsort(self.owners, kind="stable")
        lengths = self._lengths()
        loose = replace(  # every sum counts as shared here, so that `layers` sorts them all
            base,
            rows=0,
            starts=starts_of(lengths),
            sources=self.sources[order],
            weights=self.weights[order],
            tables=None if self._tables is None else self._tables[order],
        )
        shared = np.concatenate(loose.layers)
        shared = shared[(lengths[shared] > 0) & ~self._is_row()[shared]]
        return replace(loose.reordered(shared, np.flatnonzero(self._is_row())), rows=base.rows)

    def substitute(self, terms: Array) -> None:
        """Replace these terms by the sums that they read. Their weights must be powers of two."""
        lengths = self._lengths()
        read = self.sources[terms] - self.columns
        copied = np.argsort(self.owners, kind="stable")[ranges(starts_of(lengths)[read], lengths[read])]
        into = np.repeat(terms, lengths[read])
        new = self.owners[into], self.sources[copied], _product(self.weights[into], self.weights[copied])
        self.weights[terms] = 0
        self.add(*new)

    def _lengths(self) -> Array:
        return np.bincount(self.owners, minlength=self.sums)

    def _uses(self) -> Array:
        return np.bincount(self.sources, minlength=self.columns + self.sums)[self.columns :]

    def _is_row(self) -> Array:
        is_row = np.zeros(self.sums, bool)
        is_row[self._base.shared : self._base.shared + self._base.rows] = True
        return is_row

    def _keep(self, keep: Array) -> None:
        self.owners, self.sources, self.weights = self.owners[keep], self.sources[keep], self.weights[keep]
        if self._tables is not None:
            self._tables = self._tables[keep]

    def _drop_dead(self) -> bool:
        empty = np.concatenate([np.zeros(self.columns, bool), self._lengths() == 0])
        wanted = (self._uses() > 0) | self._is_row()
        keep = wanted[self.owners] & ~empty[self.sources] & (self.weights != 0)
        if keep.all():
            return False
        self._keep(keep)
        return True

    def _fold_aliases(self) -> bool:
        """Read through one-term sums, unless that would round or make a new product."""
        only_term = np.full(self.columns + self.sums, -1)
        alone = np.flatnonzero(self._lengths()[self.owners] == 1)
        if self._tables is not None:
            alone = alone[self._tables[alone] == NO_TABLE]
        only_term[self.columns + self.owners[alone]] = alone
        outer = np.flatnonzero(only_term[self.sources] >= 0)
        inner = only_term[self.sources[outer]]
        first, second = self.weights[outer], self.weights[inner]
        exact = (
            (np.abs(first) == 1) | (np.abs(second) == 1) | (is_power_of_two(first) & is_power_of_two(second))
        )
        self.sources[outer[exact]] = self.sources[inner[exact]]
        self.weights[outer[exact]] = _product(first[exact], second[exact])
        return bool(exact.any())

    def _inline(self, everywhere: bool) -> bool:
        columns = self.columns
        terms = np.flatnonzero((self.sources >= columns) & (np.abs(self.weights) == 1))
        terms = terms[self._uses()[self.sources[terms] - columns] == 1]
        if not everywhere:
            terms = terms[(self._is_row() & (self._lengths() == 1))[self.owners[terms]]]
        if self._tables is not None:
            terms = terms[self._tables[terms] == NO_TABLE]
        if not len(terms):
            return False
        home, sign = np.arange(self.sums), np.ones(self.sums, self.weights.dtype)
        home[self.sources[terms] - columns] = self.owners[terms]
        sign[self.sources[terms] - columns] = self.weights[terms]
        for _ in range(self.sums.bit_length()):  # pointer jumping resolves chains of any length
            home, sign = home[home], sign * sign[home]
        self.weights[terms] = 0
        self.owners, self.weights = home[self.owners], self.weights * sign[self.owners]
        return True

    def _merge_repeats(self) -> bool:
        """A DiGraph has no parallel edges, so a sum may hold each product only once."""
        sources, _, products = number_pairs(self.sources, np.abs(self.weights))
        keys = self.owners * max(len(sources), 1) + products
        if np.all(np.diff(np.sort(keys))):
            return False
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        times = np.add.reduceat(np.sign(self.weights[order]), firsts)
        self._keep(order[firsts])
        owners, sources, sizes = self.owners, self.sources, np.abs(self.weights) * np.sign(times)
        self._keep(np.zeros(len(firsts), bool))
        times = np.abs(times).astype(np.int64)
        for bit in range(int(times.max()).bit_length()):  # doubling is exact, where tripling would round
            held = times >> bit & 1 == 1
            self.add(owners[held], sources[held], _product(sizes[held], np.full(held.sum(), 1 << bit)))
        self._tables = None
        return True


def _product(first: Array, second: Array) -> Array:
    with np.errstate(over="ignore"):
        size = np.abs(first.astype(np.float64) * second)
    unit = (np.abs(first) == 1) | (np.abs(second) == 1)
    if np.any(~unit & (size >= (np.inf if first.dtype.kind == "f" else 2.0**63))):
        raise CompileError("the graph needs a constant beyond 64 bits; scale T down")
    product: Array = first * second
    return product
