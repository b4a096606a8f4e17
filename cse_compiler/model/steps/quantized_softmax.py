"""TFLite's softmax of 8-bit codes, in integers alone.

Its numbers are fixed-point: an int32 in Qn has n whole bits, so one in Q0 is a fraction of 2**31.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model.step import INT32, Code, Step, TensorType

ONE = 2**31 - 1  # as near as Q0 comes
SUM_BITS = 12  # the exponentials are added up in Q12
_MOST_SUM = 2**28  # from this sum of 512 on, every share rounds to zero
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
        x = inputs[0].astype(np.int64)
        powers = self.exponentials.astype(np.int64).take(x.max(axis=-1, keepdims=True) - x, mode="clip")
        total = np.minimum(_rounded_shift(powers, SUM_BITS).sum(axis=-1, keepdims=True), _MOST_SUM)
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
        width, least = code.y_type.channels, np.iinfo(code.y.dtype).min
        table = code.constants(self.exponentials)
        with code.nest([code.y_type.size // width], [width]) as (first,):
            x, y = code.inputs[0] + first, code.y + first
            peak, total = code.variable(code.constant(least, INT32)), code.variable(code.constant(0, INT32))

            def power(at: Any) -> Any:
                return table[(peak.value - x[at].to(INT32)).at_most(len(self.exponentials) - 1)]

            with code.loop(0, width) as at:
                peak.value = peak.value.at_least(x[at].to(INT32))
            with code.loop(0, width) as at:
                total.value = (total.value + _rounded_shift(power(at), SUM_BITS)).at_most(_MOST_SUM)
            fraction, bits = _emit_frexp(code, total.value)
            inverse = _emit_reciprocal(code, fraction)
            with code.loop(0, width) as at:
                share = _rounded_shift(product(power(at), inverse), bits + 3)
                y[at] = (share.at_most(255) + least).to(y.dtype)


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
