"""Sigmoid and softmax, with an exponential that needs no libm."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model.step import Code, Step, TensorType

_VANISHES = -104.0  # its exponential rounds to zero
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest whole number in the low bits
_LN2_HEAD = 355 / 512  # so short that its multiples are exact
_DEGREE = 7
_HEADROOM = 64  # keeps 2**n normal until the last multiplication


@dataclass(frozen=True, eq=False)
class Sigmoid(Step):
    is_elementwise = is_monotonic = True

    def result(self, *inputs: TensorType) -> TensorType:
        self.require_float(*inputs)
        return inputs[0]

    def evaluate(self, *inputs: Array) -> Array:
        return np.asarray(1 / (1 + np.exp(-inputs[0].astype(np.float64))), np.float32)

    def emit(self, code: Code) -> None:
        """With p = e**−|x|, which cannot overflow: p / (p + 1) below zero, and else 1 / (p + 1)."""
        with code.elements() as (at, lanes, _):
            x = code.inputs[0].load(at, lanes)
            power = exp((x.view(np.int32) | -(2**31)).view(np.float32))
            code.y[at] = power.where(x < 0, 1) / (power + 1)


@dataclass(frozen=True, eq=False)
class Softmax(Step):
    """On the last axis."""

    def result(self, *inputs: TensorType) -> TensorType:
        self.require_float(*inputs)
        self.require(inputs[0].shape, "needs an axis")
        return inputs[0]

    def evaluate(self, *inputs: Array) -> Array:
        powers = np.exp(inputs[0].astype(np.float64) - inputs[0].max(axis=-1, keepdims=True))
        return np.asarray(powers / powers.sum(axis=-1, keepdims=True), np.float32)

    def emit(self, code: Code) -> None:
        """Three loops over each row: find its peak, store and add up e**(x − peak), and divide by the sum."""
        width = code.y_type.channels
        lanes = code.lanes_for(width)
        with code.nest([code.y_type.size // width], [width]) as (first,):
            x, y = code.inputs[0] + first, code.y + first
            highest = code.variable(x.load(0, lanes))
            with code.runs(width) as (at, _):
                highest.value = highest.value.at_least(x.load(at, lanes))
            peak = _highest_lane(highest.value).splat(lanes)
            total, done = code.variable(peak.coerce(0)), code.variable(code.index(0))
            with code.runs(width) as (at, _):
                y[at] = power = exp(*_exact_difference(x.load(at, lanes), peak))
                if width % lanes:  # the last run repeats some entries, which must not be added twice
                    is_new = code.constant(range(lanes), np.int32, lanes) >= (done.value - at).to(np.int32)
                    power, done.value = power.where(is_new, 0), at + lanes
                total.value += power
            divisor, whole = total.value.total(), width - width % lanes
            for start, stop, count in (0, whole, lanes), (whole, width, 1):
                if start < stop:
                    with code.loop(start, stop, count) as at:
                        y[at] = y.load(at, count) / divisor


def exp(x: Any, correction: Any = None) -> Any:
    """Emits e**(x + correction) for x ≤ 0 or NaN.

    With n the whole number nearest to x / ln 2, and rest = x − n × ln 2, that is 2**n × e**rest. The first
    factor is written straight into the exponent of a float, and Taylor's series gives the second.
    """
    x = x.at_least(_VANISHES)
    shifted = x * math.log2(math.e) + _ROUNDER
    n = shifted - _ROUNDER
    rest = x.plus_product(n, -_LN2_HEAD).plus_product(n, _LN2_HEAD - math.log(2))
    if correction is not None:
        rest += correction.where(x.compare(">", _VANISHES), 0)
    series = x.coerce(1 / math.factorial(_DEGREE))
    for degree in reversed(range(_DEGREE)):
        series = x.coerce(1 / math.factorial(degree)).plus_product(series, rest)
    return series * ((shifted.view(np.int32) + (127 + _HEADROOM)) << 23).view(np.float32) * 2.0**-_HEADROOM


def _exact_difference(first: Any, second: Any) -> tuple[Any, Any]:
    """The rounded difference and what it lost, which the exponential would magnify (Knuth's two-sum)."""
    difference = first - second
    taken = first - difference
    return difference, (first - (difference + taken)) + (taken - second)


def _highest_lane(value: Any) -> Any:
    half = value.lanes // 2
    return _highest_lane(value.part(0, half).at_least(value.part(half, half))) if half else value
