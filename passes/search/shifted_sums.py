"""A sum list in which every term is ±(signal << shift), the form that the multi-term searches read."""

from dataclasses import dataclass

import numpy as np

from cse_compiler.base.arrays import Array, is_power_of_two, number_pairs
from cse_compiler.ir.rewrite import Draft
from cse_compiler.ir.sum_list import SumList

MAX_SHIFT = 30


@dataclass(frozen=True)
class ShiftedSums:
    """Owners and signals share one numbering: inputs, the sum list's sums, products, then new sums.

    A weight that is no shift becomes a product: a one-term sum with a factor, which searches leave alone.
    """

    base: SumList
    factors: Array  # of the products
    owners: Array
    signals: Array
    shifts: Array
    negated: Array
    row_shifts: Array  # each row is worked out this many bits too far to the left

    @property
    def first_product(self) -> int:
        return self.base.signals + self.base.rows

    @property
    def count(self) -> int:
        return self.first_product + len(self.factors)

    @classmethod
    def split(cls, sum_list: SumList, shifts: bool) -> "ShiftedSums":
        size, raised = np.abs(sum_list.weights), _bits_to_raise(sum_list) if shifts else None
        if raised is not None:
            size = np.ldexp(size, raised[sum_list.columns + sum_list.owners] - raised[sum_list.sources])
        plain = is_power_of_two(size) & (size >= 1) & (size <= (1 << MAX_SHIFT if shifts else 1))
        operands, factors, which = number_pairs(sum_list.sources[~plain], size[~plain])
        products = sum_list.signals + sum_list.rows + np.arange(len(factors))
        signals = sum_list.sources.astype(np.int64)
        signals[~plain] = products[which]
        unmarked = np.zeros(len(factors), np.int64)
        return cls(
            sum_list,
            factors,
            np.concatenate([sum_list.columns + sum_list.owners, products]),
            np.concatenate([signals, operands]),
            np.concatenate([np.where(plain, np.frexp(size)[1] - 1, 0), unmarked]),
            np.concatenate([sum_list.weights < 0, unmarked]),
            np.zeros(sum_list.rows, np.int64) if raised is None else raised[sum_list.signals :],
        )

    def added_to(self, draft: Draft, inputs: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Terms for `draft`, in which the inputs and the rows have these numbers.

        Every sum gets a new number, because a search may have let one row read another.
        """
        base = self.base
        count = max(self.count, int(self.owners.max(initial=0)) + 1, int(self.signals.max(initial=0)) + 1)
        sums = draft.new_sums(count - base.columns)
        signals = np.concatenate([inputs, draft.columns + sums])
        factors = np.ones(count, base.weights.dtype)
        factors[self.first_product : self.count] = self.factors
        weights = factors[self.owners] * ((1 - 2 * self.negated.astype(np.int64)) << self.shifts)
        return (
            np.concatenate([sums[self.owners - base.columns], rows]),
            np.concatenate([signals[self.signals], signals[base.signals : self.first_product]]),
            np.concatenate([weights, (0.5**self.row_shifts).astype(weights.dtype)]),
        )

    def join(self) -> SumList:
        base, draft = self.base, Draft.empty(self.base)
        draft.add(*self.added_to(draft, np.arange(base.columns), base.shared + np.arange(base.rows)))
        return draft.finish()


def _bits_to_raise(sum_list: SumList) -> Array | None:
    """For each signal and row, the shift that leaves no right shift in its sum; None if that is of no use.

    Searches shift only to the left. With multiplies it would cost more: rows would stop sharing products.
    """
    size = np.abs(sum_list.weights)
    if size.min(initial=1) >= 1 or not is_power_of_two(size).all():
        return None
    exponents, raised = np.frexp(size)[1] - 1, np.zeros(sum_list.signals + sum_list.rows, np.int64)
    for sums in sum_list.sum_layers:
        terms = sum_list.terms_of(sums)
        needed = raised[sum_list.sources[terms]] - exponents[terms]
        raised[sum_list.columns + sums] = np.maximum(sum_list.reduce(np.maximum, sums, needed), 0)
    shifts = exponents + raised[sum_list.columns + sum_list.owners] - raised[sum_list.sources]
    return raised if max(raised.max(), shifts.max()) <= MAX_SHIFT else None
