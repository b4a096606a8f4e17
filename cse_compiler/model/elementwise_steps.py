"""The steps that keep a sample's shape. Their parameters are broadcast against it."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cse_compiler.base.arrays import Array, is_whole
from cse_compiler.ir.output_stage import ROUNDING_LIMIT, ROUNDINGS
from cse_compiler.ir.stage_values import rounded
from cse_compiler.model.staged_steps import holds
from cse_compiler.model.step import FLOAT32, Step, TensorType, brief


@dataclass(frozen=True, eq=False)
class Affine(Step):
    """x × scale + bias, as two operations in float32."""

    scale: Any = 1.0
    bias: Any = 0.0

    def __post_init__(self) -> None:
        self._set(scale=np.array(self.scale, np.float32), bias=np.array(self.bias, np.float32))

    def result(self, *inputs: TensorType) -> TensorType:
        self.require_float(*inputs)
        self.require_broadcast(inputs[0], "scale", "bias")
        self.require(np.isfinite(self.scale).all() and np.isfinite(self.bias).all(), "needs finite numbers")
        return inputs[0]

    def evaluate(self, *inputs: Array) -> Array:
        return np.asarray(inputs[0] * self.scale + self.bias)

    def details(self) -> str:
        return f"× {brief(self.scale)} + {brief(self.bias)}"


@dataclass(frozen=True, eq=False)
class Clip(Step):
    """For floats and integers. The ends are kept as float64 arrays; an absent one is infinite."""

    low: Any = None
    high: Any = None

    def __post_init__(self) -> None:
        self._set(low=np.array(-np.inf if self.low is None else self.low, np.float64))
        self._set(high=np.array(np.inf if self.high is None else self.high, np.float64))

    def ends(self, dtype: Any) -> tuple[Array, Array]:
        """In x's type."""
        if dtype == FLOAT32:
            return self.low.astype(dtype), self.high.astype(dtype)
        least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
        low, high = (np.asarray(np.clip(end, least, most), dtype) for end in (self.low, self.high))
        return low, high

    def result(self, *inputs: TensorType) -> TensorType:
        self.require_broadcast(inputs[0], "low", "high")
        self.require(np.all(self.low <= self.high), "has a low end above its high end")
        whole = all(np.all(end == np.rint(end)) for end in (self.low, self.high))
        self.require(whole or inputs[0].dtype == FLOAT32, "needs whole ends for integers")
        return inputs[0]

    def evaluate(self, *inputs: Array) -> Array:
        return np.asarray(np.clip(inputs[0], *self.ends(inputs[0].dtype)))

    def details(self) -> str:
        return f"{brief(self.low)} to {brief(self.high)}"


@dataclass(frozen=True, eq=False)
class Quantize(Step):
    """clip(round(x / scale) + zero_point, low, high). `rounding` is one of ROUNDINGS."""

    scale: Any
    zero_point: Any = 0
    low: int = -128
    high: int = 127
    rounding: str = "half-even"
    dtype: Any = "int8"

    def __post_init__(self) -> None:
        _set_quantization(self)
        self._set(low=int(self.low), high=int(self.high), dtype=np.dtype(self.dtype))

    def result(self, *inputs: TensorType) -> TensorType:
        self.require_float(*inputs)
        self.require_broadcast(inputs[0], "scale", "zero_point")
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

    def details(self) -> str:
        return f"scale {brief(self.scale)}, zero point {brief(self.zero_point)}, {self.low} to {self.high}"


@dataclass(frozen=True, eq=False)
class Dequantize(Step):
    """float32(x − zero_point) × scale."""

    scale: Any = 1.0
    zero_point: Any = 0

    def __post_init__(self) -> None:
        _set_quantization(self)

    def result(self, *inputs: TensorType) -> TensorType:
        self.require(inputs[0].dtype != FLOAT32, "takes integers, not float32")
        self.require_broadcast(inputs[0], "scale", "zero_point")
        return TensorType(inputs[0].shape, FLOAT32)

    def evaluate(self, *inputs: Array) -> Array:
        return np.asarray((inputs[0].astype(np.int64) - self.zero_point).astype(np.float32) * self.scale)

    def details(self) -> str:
        return f"scale {brief(self.scale)}, zero point {brief(self.zero_point)}"


@dataclass(frozen=True, eq=False)
class Add(Step):
    """Of two float tensors of one shape."""

    arity: ClassVar[int] = 2

    def result(self, *inputs: TensorType) -> TensorType:
        self.require_float(*inputs)
        self.require(inputs[0] == inputs[1], f"cannot add {inputs[0]} and {inputs[1]}")
        return inputs[0]

    def evaluate(self, *inputs: Array) -> Array:
        return np.asarray(inputs[0] + inputs[1])


@dataclass(frozen=True, eq=False)
class Lookup(Step):
    """Any function of 8 bits. Entry 0 is for the least value of x's type: −128 or 0."""

    table: Array

    def result(self, *inputs: TensorType) -> TensorType:
        self.require(inputs[0].dtype.itemsize == 1, f"takes 8 bits, not {inputs[0].dtype}")
        self.require(self.table.shape == (256,), "needs a table of 256 entries")
        return TensorType(inputs[0].shape, self.table.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        return np.asarray(self.table[inputs[0].astype(np.int64) - np.iinfo(inputs[0].dtype).min])


@dataclass(frozen=True, eq=False)
class Sigmoid(Step):
    def result(self, *inputs: TensorType) -> TensorType:
        self.require_float(*inputs)
        return inputs[0]

    def evaluate(self, *inputs: Array) -> Array:
        return np.asarray(1 / (1 + np.exp(-inputs[0].astype(np.float64))), np.float32)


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


def _set_quantization(step: Quantize | Dequantize) -> None:
    scale, zero_point = np.array(step.scale, np.float32), np.asarray(step.zero_point)
    step.require(np.isfinite(scale).all(), "needs a finite scale")
    step.require(is_whole(zero_point), "needs a whole zero point")
    step._set(scale=scale, zero_point=zero_point.astype(np.int64))
