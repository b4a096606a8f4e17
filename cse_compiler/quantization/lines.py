"""An output stage without its rounding: a line and a clamp for each channel."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, DType
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.numbers import limits
from cse_compiler.model.requantization import fixed_point
from cse_compiler.model.step import FLOAT32
from cse_compiler.model.steps import Clip, Quantize

_MOST_BIAS, _IDLE_GAIN = 2**30, 2.0**-8


@dataclass(frozen=True)
class ClampedLine:
    """clip(gain × v + bias, low, high). Each field is a number, or an array that is broadcast against v."""

    gain: Any = 1.0
    bias: Any = 0.0
    low: Any = -np.inf
    high: Any = np.inf

    @classmethod
    def of(cls, stage: OutputStage) -> "ClampedLine | None":
        """None if it has thresholds that are not evenly spaced."""
        line = cls().then(_or(stage.scale, 1), _or(stage.bias, 0))
        if stage.multiplier is not None and stage.shift is not None:
            line = line.then(stage.multiplier * 2.0 ** (stage.shift - 31))
        line = line.then(_or(stage.factor, 1), _or(stage.addend, 0)).then(1 / _or(stage.divisor, 1))
        if stage.thresholds is not None:
            if (counting := cls._counting(stage.thresholds.astype(np.float64))) is None:
                return None
            line = line.then(counting.gain, counting.bias).clamped(counting.low, counting.high)
        line = line.then(_or(stage.step, 1), _or(stage.offset, 0))
        return line.clamped(_or(stage.low, -np.inf), _or(stage.high, np.inf))

    @classmethod
    def _counting(cls, thresholds: Array) -> "ClampedLine | None":
        """The line that rounds to the number of thresholds passed."""
        count, first, last = thresholds.shape[1], thresholds[:, 0], thresholds[:, -1]
        if not np.isfinite(thresholds).all() or np.any(first >= last):
            return None
        spacing = (last - first) / (count - 1)
        is_even = np.all(np.abs(thresholds.T - np.linspace(first, last, count)) <= spacing / 4)
        return cls(1 / spacing, 0.5 - first / spacing, 0, count) if is_even else None

    @classmethod
    def of_step(cls, step: Any) -> "ClampedLine | None":
        """For an elementwise step of one tensor. None if it is no such line."""
        if step.has_stage:
            return cls.of(step.stage)
        if isinstance(step, Quantize):
            return cls(1 / step.scale.astype(np.float64), step.zero_point, step.low, step.high)
        if isinstance(step, Clip):
            return cls(1, 0, step.low, step.high)
        return None if step.line is None else cls(*(part.astype(np.float64) for part in step.line))

    @np.errstate(invalid="ignore")
    def then(self, gain: Any, bias: Any = 0.0) -> "ClampedLine":
        """With × gain + bias after it."""
        ends = [np.where(gain == 0, 0, end * gain) + bias for end in (self.low, self.high)]
        return ClampedLine(self.gain * gain, self.bias * gain + bias, np.minimum(*ends), np.maximum(*ends))

    def after(self, gain: Any, bias: Any = 0.0) -> "ClampedLine":
        """With × gain + bias before it."""
        return replace(self, gain=self.gain * gain, bias=self.gain * bias + self.bias)

    def clamped(self, low: Any, high: Any) -> "ClampedLine":
        return replace(self, low=np.clip(self.low, low, high), high=np.clip(self.high, low, high))

    def as_stage(self, dtype: DType, zero_point: int = 0) -> OutputStage:
        """For an integer v. An integer y is requantized as in TFLite, around this zero point."""
        if dtype == FLOAT32:
            low, high = (None if np.isinf(end).all() else _floats(end) for end in (self.low, self.high))
            return OutputStage(
                factor=_floats(self.gain), addend=_floats(self.bias), low=low, high=high, dtype=dtype
            )
        low, high = (_whole(np.clip(end, *limits(dtype))) for end in (self.low, self.high))
        bias = self.bias - zero_point
        # A gain so small that the bias could not be counted in it leaves y constant.
        signs = _whole(np.sign(self.gain) * (np.abs(self.gain) * _MOST_BIAS > np.abs(bias)))
        gain = np.where(signs, np.abs(self.gain), _IDLE_GAIN)
        # Where one step of v is several of y, v is scaled up first, so that the bias can lie between steps.
        most = 2.0 ** min(8 * dtype.itemsize, 29)  # with more gain, y is at an end just the same
        times = 2 ** np.where(gain > 1, np.frexp(np.minimum(gain, most))[1], 0).astype(np.int64)
        return replace(
            fixed_point(np.minimum(gain, most) / times),
            scale=None if np.all(signs * times == 1) else signs * times,
            bias=_whole(np.clip(bias / gain * times, -_MOST_BIAS, _MOST_BIAS)),
            offset=np.array(zero_point),
            low=low,
            high=high,
            dtype=dtype,
        )


def _or(values: Array | None, idle: float) -> Array:
    return np.asarray(idle if values is None else values, np.float64)


def _floats(values: Any) -> Array:
    return np.asarray(values, np.float32)


def _whole(values: Any) -> Array:
    return np.asarray(np.rint(values), np.int64)
