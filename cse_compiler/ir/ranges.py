"""The range analysis: the least and the most that each value can be, given the range of x.

A value is a linear form in x. Its gains are what its positive weights add up to, and its negative ones:
3·x0 − x1 + x2 has gains 4 and 1, so for x in 0..15 it lies in 4·0 − 1·15 .. 4·15 − 1·0.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cse_compiler.base.arrays import Array
from cse_compiler.ir.sum_list import SumList

_ROOMY = 2.0**62  # int64 holds whatever float64 estimates below this


class Interval(NamedTuple):
    """Both ends are included."""

    low: int
    high: int

    @classmethod
    def of_type(cls, dtype: DTypeLike) -> "Interval":
        limits = np.iinfo(np.dtype(dtype).name)
        return cls(int(limits.min), int(limits.max))

    @property
    def magnitude(self) -> int:
        return max(-self.low, self.high)

    @property
    def signed_bits(self) -> int:
        """In two's complement."""
        return max(~self.low, self.high, 0).bit_length() + 1

    @property
    def bits(self) -> int:
        """Of a wire, which has no sign bit unless it needs one."""
        return self.signed_bits if self.low < 0 else max(self.high.bit_length(), 1)

    def fits(self, dtype: DTypeLike) -> bool:
        limits = Interval.of_type(dtype)
        return limits.low <= self.low and self.high <= limits.high

    def shifted(self, by: int) -> "Interval":
        return Interval(self.low + by, self.high + by)


class Ranges(NamedTuple):
    """An interval for each of many values, in int64 or, beyond that, in Python's integers."""

    low: Array
    high: Array

    def hull(self) -> Interval:
        return Interval(int(self.low.min()), int(self.high.max()))


def weighted_ranges(weights: Array, x: Interval, axis: int = -1) -> Ranges:
    """Of the sums of weight × input along an axis, each weight with an input of its own."""
    sizes = np.abs(weights.astype(np.float64)).sum(axis=axis)
    whole = _whole(weights, sizes.max(initial=0) * max(x.magnitude, 1))
    return _over(np.abs(whole).sum(axis=axis), whole.sum(axis=axis), x)


def signal_ranges(sum_list: SumList, x: Interval) -> Ranges:
    """Of every signal, and then of every row before the output stage. The weights must be whole.

    A range is exact unless an input reaches the value with both signs; then it is wider than need be.
    """
    weights = _whole(sum_list.weights, masses(sum_list).max() * max(x.magnitude, 1))
    ones = np.ones(sum_list.columns, weights.dtype)
    return _over(sum_list.evaluate(ones, np.abs(weights)), sum_list.evaluate(ones, weights), x)


def row_ranges(sum_list: SumList, x: Interval) -> Ranges:
    """Of each row after the stage's scale and bias, which is what the accumulator must hold."""
    low, high = (ends[sum_list.signals :].astype(object) for ends in signal_ranges(sum_list, x))
    scale, bias = sum_list.stage.scale, sum_list.stage.bias
    if scale is not None:
        ends = [end * scale.astype(np.int64).astype(object) for end in (low, high)]
        low, high = np.minimum(*ends), np.maximum(*ends)
    added = 0 if bias is None else bias.astype(np.int64).astype(object)
    return Ranges(low + added, high + added)


def masses(sum_list: SumList) -> Array:
    """For every signal and row, both gains together, as a float. This works for any weights."""
    with np.errstate(over="ignore"):
        return sum_list.evaluate(np.ones(sum_list.columns), np.abs(sum_list.weights, dtype=np.float64))


def _whole(weights: Array, largest_result: float) -> Array:
    whole = weights.astype(np.int64, copy=False)
    return whole if largest_result < _ROOMY / 2 else whole.astype(object)


def _over(mass: Any, net: Any, x: Interval) -> Ranges:
    positive, negative = (mass + net) // 2, (mass - net) // 2
    return Ranges(
        np.atleast_1d(positive * x.low - negative * x.high),
        np.atleast_1d(positive * x.high - negative * x.low),
    )


def form_range(form: Mapping[int, int], inputs: Sequence[Interval]) -> Interval:
    """Of Σ form[j]·x[j], where each input has a range of its own. Always exact."""
    low = high = 0
    for column, weight in form.items():
        least, most = inputs[column] if weight > 0 else reversed(inputs[column])
        low, high = low + weight * least, high + weight * most
    return Interval(low, high)
