"""From floats to integer codes, and back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, DType, is_whole
from cse_compiler.ir.output_stage import ROUNDING_LIMIT, ROUNDINGS, OutputStage
from cse_compiler.ir.ranges import Interval
from cse_compiler.ir.stage_values import rounded
from cse_compiler.model.numbers import brief, holds
from cse_compiler.model.stages import LINEAR, clamped, has_clamp
from cse_compiler.model.step import FLOAT32, INT32, Code, Step, TensorType


@dataclass(frozen=True, eq=False)
class _Quantizer(Step):
    is_elementwise = is_monotonic = True
    broadcast = ("scale", "zero_point")
    scale: Any
    zero_point: Any = 0

    def __post_init__(self) -> None:
        scale, zero_point = np.array(self.scale, np.float32), np.asarray(self.zero_point)
        self.require(np.isfinite(scale).all(), "needs a finite scale")
        self.require(is_whole(zero_point), "needs a whole zero point")
        self._set(scale=scale, zero_point=zero_point.astype(np.int64))

    def details(self) -> str:
        return f"scale {brief(self.scale)}, zero point {brief(self.zero_point)}"

    @property
    def rises(self) -> bool:
        return bool(np.all(self.scale > 0))


@dataclass(frozen=True, eq=False)
class Quantize(_Quantizer):
    """clip(round(x / scale) + zero_point, low, high). `rounding` is one of ROUNDINGS."""

    low: int = -128
    high: int = 127
    rounding: str = "half-even"
    dtype: Any = "int8"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(low=int(self.low), high=int(self.high), dtype=np.dtype(self.dtype))

    def result(self, *inputs: TensorType) -> TensorType:
        self.require_float(*inputs)
        self.require_broadcast(inputs[0])
        self.require(self.scale.all(), "has a scale of zero")
        self.require(self.rounding in ROUNDINGS, f"has the unknown rounding {self.rounding!r}")
        fits = self.dtype.kind in "iu" and self.low <= self.high and holds(self.dtype, [self.low, self.high])
        self.require(fits, f"cannot hold {self.low} to {self.high} in {self.dtype}")
        reach = max(np.abs(end - self.zero_point).max() for end in (self.low, self.high))
        self.require(reach <= ROUNDING_LIMIT, "has levels of more than 23 bits")
        return TensorType(inputs[0].shape, self.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        levels = rounded(inputs[0] / self.scale, self.rounding) + self.zero_point
        return np.asarray(np.clip(levels, self.low, self.high), self.dtype)

    def emit(self, code: Code) -> None:
        # The clamp comes before the zero point, so that nothing overflows.
        numbers = self.zero_point, self.low - self.zero_point, self.high - self.zero_point
        with code.elements(self.scale, *(np.asarray(one).astype(np.int32) for one in numbers)) as run:
            at, lanes, (scale, zero_point, low, high) = run
            level = code.rounded(code.inputs[0].load(at, lanes) / scale, self.rounding)
            code.y[at] = (level.at_least(low).at_most(high) + zero_point).to(code.y.dtype)

    def details(self) -> str:
        return f"{super().details()}, {self.low} to {self.high}"

    def bounds(self, x: TensorType, y: TensorType, *inputs: Array) -> Array:
        ends, levels = super().bounds(x, y, *inputs), np.array([[self.low], [self.high]])
        return levels if ends is None else np.where(np.isnan(ends), levels, ends)

    def folded_into(self, stage: OutputStage, dtype: DType, float_sums: bool) -> OutputStage | None:
        if not set(stage.steps) <= LINEAR:
            return None
        offset = self.zero_point if self.zero_point.any() else None
        stage = replace(stage, divisor=self.scale, rounding=self.rounding, offset=offset)
        return clamped(stage, self, dtype, self.dtype)


@dataclass(frozen=True, eq=False)
class Dequantize(_Quantizer):
    """float32(x − zero_point) × scale."""

    widens = True
    scale: Any = 1.0

    def result(self, *inputs: TensorType) -> TensorType:
        self.require(inputs[0].dtype != FLOAT32, "takes integers, not float32")
        self.require_broadcast(inputs[0])
        return TensorType(inputs[0].shape, FLOAT32)

    def evaluate(self, *inputs: Array) -> Array:
        return np.asarray((inputs[0].astype(np.int64) - self.zero_point).astype(np.float32) * self.scale)

    def emit(self, code: Code) -> None:
        low, high = Interval.of_type(code.inputs[0].dtype)
        span = Interval(low - int(self.zero_point.max()), high - int(self.zero_point.min()))
        wide = np.int32 if span.fits(np.int32) else np.int64
        with code.elements(self.scale, self.zero_point.astype(wide)) as (at, lanes, (scale, zero_point)):
            code.y[at] = (code.inputs[0].load(at, lanes).to(wide) - zero_point).to(np.float32) * scale

    @property
    def line(self) -> tuple[Array, Array]:
        return self.scale, -self.zero_point * self.scale.astype(np.float64)

    def folded_into(self, stage: OutputStage, dtype: DType, float_sums: bool) -> OutputStage | None:
        if float_sums or not set(stage.steps) <= {"scale", "bias", "low", "high"}:
            return None
        if self.zero_point.any():
            if dtype == INT32:
                return None
            stage = replace(stage, bias=(0 if stage.bias is None else stage.bias) - self.zero_point)
        stage = replace(stage, factor=self.scale)
        return clamped(stage, self, dtype, FLOAT32) if has_clamp(stage) else stage
