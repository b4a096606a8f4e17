"""Sigmoid and softmax, with an exponential that needs no libm."""

import math

import numpy as np

from cse_compiler.backends.codegen.values import Value
from cse_compiler.backends.network.routine import Routine
from cse_compiler.backends.network.steps.loops import elements, lanes_for, nest, runs

_VANISHES = -104.0  # its exponential rounds to zero
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest whole number in the low bits
_LN2_HEAD = 355 / 512  # so short that its multiples are exact
_DEGREE = 7
_HEADROOM = 64  # keeps 2**n normal until the last multiplication


def sigmoid(code: Routine) -> None:
    with elements(code) as (at, lanes, _):
        x = code.inputs[0].load(at, lanes)
        power = _exp((x.view(np.int32) | -(2**31)).view(np.float32))
        code.y[at] = power.where(x < 0, 1) / (power + 1)


def softmax(code: Routine) -> None:
    *outer, width = code.y_type.shape
    lanes = lanes_for(code, width)
    with nest(code, [math.prod(outer)], [width]) as (first,):
        x, y = code.inputs[0] + first, code.y + first
        highest = code.variable(x.load(0, lanes))
        with runs(code, width) as (at, _):
            highest.value = highest.value.at_least(x.load(at, lanes))
        peak = _highest_lane(highest.value).splat(lanes)
        total, done = code.variable(peak.coerce(0)), code.variable(code.index(0))
        with runs(code, width) as (at, _):
            y[at] = power = _exp(*_exact_difference(x.load(at, lanes), peak))
            if width % lanes:  # the last run repeats some entries
                is_new = code.constant(range(lanes), np.int32, lanes) >= (done.value - at).to(np.int32)
                power, done.value = power.where(is_new, 0), at + lanes
            total.value += power
        divisor, whole = total.value.total(), width - width % lanes
        for start, stop, count in (0, whole, lanes), (whole, width, 1):
            if start < stop:
                with code.loop(start, stop, count) as at:
                    y[at] = y.load(at, count) / divisor


def _exp(x: Value, correction: Value | None = None) -> Value:
    """e**(x + correction) for x ≤ 0 or NaN, as 2**n × e**rest with Taylor's series for |rest| ≤ ln(2) / 2."""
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


def _exact_difference(first: Value, second: Value) -> tuple[Value, Value]:
    """The rounded difference and what it lost, which the exponential would magnify (Knuth's two-sum)."""
    difference = first - second
    taken = first - difference
    return difference, (first - (difference + taken)) + (taken - second)


def _highest_lane(value: Value) -> Value:
    half = value.lanes // 2
    return _highest_lane(value.part(0, half).at_least(value.part(half, half))) if half else value
