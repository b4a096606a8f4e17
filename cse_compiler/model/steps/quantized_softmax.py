"""TFLite's softmax and log-softmax of 8-bit codes, in integers alone.

Its numbers are fixed-point: an int32 in Qn has n whole bits, so one in Q0 is a fraction of 2**31.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model.step import INT32, Code, Step, TensorType

ONE = 2**31 - 1  # as near as Q0 comes
SUM_BITS = 12  # the exponentials are added up in Q12
_MOST_SUM = 2**28  # from this sum of 512 on, every share rounds to zero
_MOST_LOG_SUM = 2**31 - 2**20  # one more exponential still fits; the runtimes overflow there
_NEWTON_STEPS = 3


@dataclass(frozen=True, eq=False)
class QuantizedSoftmax(Step):
    """On the last axis. y counts 256ths, from the least value of x's type.

    `exponentials[d]`, in Q0, is for a code that lies d below the highest. The last is for all lower ones too.
    """

    exponentials: Array

    def result(self, *inputs: TensorType) -> TensorType:
        table = self.exponentials
        self.require(inputs[0].dtype.itemsize == 1, f"takes 8 bits, not {inputs[0].dtype}")
        self.require(inputs[0].shape, "needs an axis")
        is_table = table.dtype == INT32 and table.ndim == 1 and 1 <= len(table) <= 256
        self.require(is_table and table[0] == ONE and table.min() >= 0, "needs a table of exponentials")
        return inputs[0]

    def evaluate(self, *inputs: Array) -> Array:
        below, total = self._sums(inputs[0], _MOST_SUM)
        powers = self.exponentials.astype(np.int64).take(below, mode="clip")
        bits = np.frexp(total)[1]
        shares = _rounded_shift(product(powers, reciprocal(total << 31 - bits)), bits + 3)
        return np.asarray(np.minimum(shares, 255) + np.iinfo(inputs[0].dtype).min, inputs[0].dtype)

    @property
    def input_scale(self) -> float:
        """By how much the exponent falls from one code to the next."""
        second = self.exponentials[:2][-1]
        return -math.log(max(1, second) / ONE)

    def emit(self, code: Code) -> None:
        """Three loops over each row: find its peak, add up the exponentials, and divide each by the sum."""
        least = np.iinfo(code.y.dtype).min
        with self._rows(code, _MOST_SUM) as (y, look_up, total):
            fraction, bits = _emit_frexp(code, total)
            inverse = _emit_reciprocal(code, fraction)
            with code.loop(0, code.y_type.channels) as at:
                share = _rounded_shift(product(look_up(self.exponentials, at), inverse), bits + 3)
                y[at] = (share.at_most(255) + least).to(y.dtype)

    def _sums(self, x: Array, most: int) -> tuple[Array, Array]:
        """How far each code lies below the peak of its row, and the row's sum of exponentials."""
        below = x.max(axis=-1, keepdims=True) - x.astype(np.int64)
        powers = _rounded_shift(self.exponentials.astype(np.int64).take(below, mode="clip"), SUM_BITS)
        return below, np.minimum(powers.sum(axis=-1, keepdims=True), most)

    @contextmanager
    def _rows(self, code: Code, most: int) -> Iterator[tuple[Any, Callable[[Array, Any], Any], Any]]:
        """Gives a row of y, a function that reads a table for one of its places, and its sum."""
        width, least = code.y_type.channels, np.iinfo(code.y.dtype).min
        with code.nest([code.y_type.size // width], [width]) as (first,):
            x, y = code.inputs[0] + first, code.y + first
            peak, total = code.variable(code.constant(least, INT32)), code.variable(code.constant(0, INT32))

            def look_up(table: Array, at: Any) -> Any:
                return code.constants(table)[(peak.value - x[at].to(INT32)).at_most(len(table) - 1)]

            with code.loop(0, width) as at:
                peak.value = peak.value.at_least(x[at].to(INT32))
            with code.loop(0, width) as at:
                power = _rounded_shift(look_up(self.exponentials, at), SUM_BITS)
                total.value = (total.value + power).at_most(most)
            yield y, look_up, total.value


@dataclass(frozen=True, eq=False)
class QuantizedLogSoftmax(QuantizedSoftmax):
    """y counts 16ths, down from the highest value of x's type. `distances[d]` is d codes in Q5, up to 16."""

    distances: Array

    def result(self, *inputs: TensorType) -> TensorType:
        table = self.distances
        is_table = table.dtype == INT32 and table.ndim == 1 and 1 <= len(table) <= 256
        self.require(is_table and table.min() >= 0 and table.max() <= 2**30, "needs a table of distances")
        return super().result(*inputs)

    def evaluate(self, *inputs: Array) -> Array:
        below, total = self._sums(inputs[0], _MOST_LOG_SUM)
        bits = np.frexp(total)[1].astype(np.int64)
        size = self.distances.take(below, mode="clip") + _log(total, total << 31 - bits, bits, reciprocal)
        sixteenths = np.minimum(_rounded_shift(size, 22), 255)
        return np.asarray(np.iinfo(inputs[0].dtype).max - sixteenths, inputs[0].dtype)

    def emit(self, code: Code) -> None:
        with self._rows(code, _MOST_LOG_SUM) as (y, look_up, total):
            bits = _emit_frexp(code, total >> 1)[1] + 1
            logarithm = _log(total, total << 31 - bits, bits, partial(_emit_reciprocal, code))
            with code.loop(0, code.y_type.channels) as at:
                sixteenths = _rounded_shift(look_up(self.distances, at) + logarithm, 22).at_most(255)
                y[at] = (int(np.iinfo(y.dtype).max) - sixteenths).to(y.dtype)


def _log(total: Any, fraction: Any, bits: Any, inverse: Callable[[Any], Any]) -> Any:
    """The logarithm in Q5 of a total in Q12, which is `fraction` × 2**bits.

    The total becomes r × 2**(k ± ¼), with r from √½ to 1. A ratio of polynomials then gives ln r + ¼ ln 2.
    """
    root = 2**0.25
    half_root, centre = _fixed(0.5**0.5), _fixed(1 / root)
    is_high = product(total, half_root) >> bits - 1  # 1 if the fraction is √½ or more, and else 0
    r = (fraction & -is_high) | (product(fraction, half_root) << 1 & is_high - 1)
    quarters = (bits - 20) * 4 + is_high * 2 + 1
    mean, q = (r >> 1) + (centre + 1 >> 1), r - centre << 1
    square = product(q, q)
    above = product(q, r) + product(product(q, square), _fixed(11 / 240 * root))
    below = q + _fixed(2 / root - root) + product(square, _fixed(root / 20))
    below = product(mean, below) + product(q, _fixed(root / 4))
    ratio = product(above + (above >> 31) + 32 >> 6, inverse((below >> 1) + 2**30))
    return product(quarters << 23, _fixed(math.log(2))) + ratio << 1


def _fixed(number: float) -> int:
    return round(number * 2**31)


def product(a: Any, b: Any) -> Any:
    """a × b / 2**31, with halves up: of numpy's int64, or of int32 values of the code."""
    if isinstance(a, np.ndarray):
        return a * b + 2**30 >> 31
    return (a.to(np.int64) * a.coerce(b).to(np.int64) + 2**30 >> 31).to(INT32)


def reciprocal(half: Array) -> Array:
    """1 / (2 × half) in Q0, for a `half` from ½ to 1, by Newton's method."""
    estimate = _first_estimate(half)
    for _ in range(_NEWTON_STEPS):
        estimate = _better_estimate(half, estimate)
    return np.asarray(np.minimum(estimate << 1, ONE))


def _emit_reciprocal(code: Code, half: Any) -> Any:
    estimate = code.variable(_first_estimate(half))
    with code.loop(0, _NEWTON_STEPS):
        estimate.value = _better_estimate(half, estimate.value)
    return (estimate.value << 1).where(estimate.value < 2**30, ONE)


def _first_estimate(half: Any) -> Any:
    """Of 1 / half, in Q2: 48/17 − 32/17 × half."""
    return product(half, round(-32 / 17 * 2**29)) + round(48 / 17 * 2**29)


def _better_estimate(half: Any, estimate: Any) -> Any:
    return estimate + (product(estimate, -product(half, estimate) + 2**29) << 2)


def _emit_frexp(code: Code, total: Any) -> tuple[Any, Any]:
    """The total as a fraction from ½ to 1, and its length in bits. Small cores cannot count leading zeros."""
    fraction, bits = code.variable(total), code.variable(total.coerce(31))
    is_short = code.variable(total.coerce(1))
    with code.until_zero(is_short):
        fraction.value, bits.value = fraction.value << 1, bits.value - 1
        is_short.value = (fraction.value >> 30) ^ 1
    return fraction.value, bits.value


def _rounded_shift(value: Any, bits: Any) -> Any:
    """Of a value that is not negative, with halves up."""
    return (value >> bits - 1) + 1 >> 1
