"""The steps on floats that first go over the whole last axis: softmaxes and normalizations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model import float_math
from cse_compiler.model.step import FLOAT32, Code, Step, TensorType


class _OnRows(Step):
    def result(self, *inputs: TensorType) -> TensorType:
        self.require_float(*inputs)
        self.require(inputs[0].shape, "needs an axis")
        return inputs[0]

    def emit(self, code: Code) -> None:
        width = code.y_type.channels
        with code.nest([code.y_type.size // width], [width]) as (first,):
            self._emit_row(code, code.inputs[0] + first, code.y + first, code.lanes_for(width))

    def _emit_row(self, code: Code, x: Any, y: Any, lanes: int) -> None:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Softmax(_OnRows):
    def evaluate(self, *inputs: Array) -> Array:
        powers = np.exp(_below_peak(inputs[0]))
        return np.asarray(powers / powers.sum(axis=-1, keepdims=True), FLOAT32)

    def _emit_row(self, code: Code, x: Any, y: Any, lanes: int) -> None:
        """Three loops: find the peak, store and add up e**(x − peak), and divide by the sum."""
        peak, width = _peak(code, lambda at: x.load(at, lanes)).splat(lanes), code.y_type.channels

        def stored_power(at: Any) -> Any:
            y[at] = power = float_math.exp(*_exact_difference(x.load(at, lanes), peak))
            return power

        divisor, whole = _total(code, stored_power), width - width % lanes
        for start, stop, count in (0, whole, lanes), (whole, width, 1):
            if start < stop:
                with code.loop(start, stop, count) as at:
                    y[at] = y.load(at, count) / divisor


@dataclass(frozen=True, eq=False)
class LogSoftmax(_OnRows):
    def evaluate(self, *inputs: Array) -> Array:
        x = _below_peak(inputs[0])
        return np.asarray(x - np.log(np.exp(x).sum(axis=-1, keepdims=True)), FLOAT32)

    def _emit_row(self, code: Code, x: Any, y: Any, lanes: int) -> None:
        peak = _peak(code, lambda at: x.load(at, lanes))
        logarithm = float_math.log(_total(code, lambda at: float_math.exp(x.load(at, lanes) - peak)))
        with code.runs(code.y_type.channels) as (at, _):
            y[at] = x.load(at, lanes) - peak - logarithm


@dataclass(frozen=True, eq=False)
class Normalize(_OnRows):
    """Divides each row by its norm, "l1" or "l2", or by epsilon if that is more.

    "rms" divides by √(mean(x²) + epsilon), and "layer" does so after it has taken off the mean. "max" divides
    by the largest entry, unless that is zero.
    """

    kind: str
    epsilon: float = 2.0**-126

    def result(self, *inputs: TensorType) -> TensorType:
        self.require(self.kind in ("layer", "rms", "l1", "l2", "max"), f"has the unknown kind {self.kind!r}")
        self.require(0 <= self.epsilon < 2**127, f"cannot have an epsilon of {self.epsilon}")
        return super().result(*inputs)

    def evaluate(self, *inputs: Array) -> Array:
        x = inputs[0].astype(np.float64)
        x -= x.mean(axis=-1, keepdims=True) if self.kind == "layer" else 0
        if self.kind in ("layer", "rms"):
            return np.asarray(x / np.sqrt(np.mean(x * x, -1, keepdims=True) + self.epsilon), FLOAT32)
        if self.kind == "max":
            return np.asarray(x / np.where(peak := x.max(-1, keepdims=True), peak, 1), FLOAT32)
        norm = np.linalg.norm(x, int(self.kind[1]), -1, True)
        return np.asarray(x / np.maximum(norm, self.epsilon), FLOAT32)

    def _emit_row(self, code: Code, x: Any, y: Any, lanes: int) -> None:
        width = code.y_type.channels
        mean = _total(code, lambda at: x.load(at, lanes)) / width if self.kind == "layer" else None

        def entries(at: Any) -> Any:
            return x.load(at, lanes) if mean is None else x.load(at, lanes) - mean

        def square(at: Any) -> Any:
            return (entry := entries(at)) * entry

        if self.kind == "max":
            divisor = (peak := _peak(code, entries)).where(peak.differs(0), 1)
        elif self.kind == "l1":
            divisor = _total(code, lambda at: float_math.abs(entries(at))).at_least(self.epsilon)
        elif self.kind == "l2":
            divisor = float_math.sqrt(_total(code, square)).at_least(self.epsilon)
        else:
            divisor = float_math.sqrt(_total(code, square) / width + self.epsilon)
        with code.runs(width) as (at, _):
            y[at] = entries(at) / divisor

    def details(self) -> str:
        return self.kind


def _below_peak(x: Array) -> Array:
    return np.asarray(x.astype(np.float64) - x.max(axis=-1, keepdims=True))


def _peak(code: Code, entries: Callable[[Any], Any]) -> Any:
    """`entries` gives a vector of them, from a place in the row on."""
    highest = code.variable(entries(0))
    with code.runs(code.y_type.channels) as (at, _):
        highest.value = highest.value.at_least(entries(at))
    return _highest_lane(highest.value)


def _total(code: Code, entries: Callable[[Any], Any]) -> Any:
    width = code.y_type.channels
    lanes = code.lanes_for(width)
    total, done = code.variable(code.constant(0, FLOAT32, lanes)), code.variable(code.index(0))
    with code.runs(width) as (at, _):
        terms = entries(at)
        if width % lanes:  # the last run repeats some entries, which must not be added twice
            is_new = code.constant(range(lanes), np.int32, lanes) >= (done.value - at).to(np.int32)
            terms, done.value = terms.where(is_new, 0), at + lanes
        total.value += terms
    return total.value.total()


def _exact_difference(first: Any, second: Any) -> tuple[Any, Any]:
    """The rounded difference and what it lost, which the exponential would magnify (Knuth's two-sum)."""
    difference = first - second
    taken = first - difference
    return difference, (first - (difference + taken)) + (taken - second)


def _highest_lane(value: Any) -> Any:
    half = value.lanes // 2
    return _highest_lane(value.part(0, half).at_least(value.part(half, half))) if half else value
