"""Arithmetic in float32, with a constant or on two tensors, and the larger or smaller of two tensors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, DType
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.numbers import brief, shrunk
from cse_compiler.model.stages import LINEAR, clamped, has_clamp, scaled
from cse_compiler.model.step import FLOAT32, Code, Step, TensorType


@dataclass(frozen=True, eq=False)
class Affine(Step):
    """x × scale + bias, as two operations in float32."""

    is_elementwise = is_monotonic = True
    broadcast = ("scale", "bias")
    scale: Any = 1.0
    bias: Any = 0.0

    def __post_init__(self) -> None:
        self._set(scale=np.array(self.scale, np.float32), bias=np.array(self.bias, np.float32))

    def result(self, *inputs: TensorType) -> TensorType:
        self.require_float(*inputs)
        self.require_broadcast(inputs[0])
        self.require(np.isfinite(self.scale).all() and np.isfinite(self.bias).all(), "needs finite numbers")
        return inputs[0]

    def evaluate(self, *inputs: Array) -> Array:
        return np.asarray(inputs[0] * self.scale + self.bias)

    def emit(self, code: Code) -> None:
        with code.elements(self.scale, self.bias) as (at, lanes, (scale, bias)):
            code.y[at] = code.inputs[0].load(at, lanes) * scale + bias

    def details(self) -> str:
        return f"× {brief(self.scale)} + {brief(self.bias)}"

    @property
    def rises(self) -> bool:
        return bool(np.all(self.scale > 0))

    @property
    def line(self) -> tuple[Array, Array]:
        return self.scale, self.bias

    def is_identity(self, x: TensorType, y: TensorType) -> bool:
        return bool(np.all(self.scale == 1)) and not self.bias.any()

    def folded_into(self, stage: OutputStage, dtype: DType, float_sums: bool) -> OutputStage | None:
        if float_sums and set(stage.steps) <= {"scale"} and np.all(self.scale == 1):
            return replace(stage, bias=self.bias)
        if not set(stage.steps) <= LINEAR or (has_clamp(stage) and not self.scale.all()):
            return None
        stage = scaled(stage, self.scale, self.bias)
        return clamped(stage, self, dtype, FLOAT32) if has_clamp(stage) else stage


class _Pair(Step):
    """Of two tensors of one type, which are broadcast against each other."""

    arity = 2
    is_elementwise = ignores_layout = True

    def combined(self, a: Any, b: Any) -> Any:
        """Of numpy's arrays, or of values of the code."""
        raise NotImplementedError

    def result(self, *inputs: TensorType) -> TensorType:
        self.require_float(*inputs)
        return TensorType(self.common_shape(*inputs), FLOAT32)

    def evaluate(self, *inputs: Array) -> Array:
        return np.asarray(self.combined(*inputs))

    def emit(self, code: Code) -> None:
        with code.operands() as (at, _, (a, b)):
            code.y[at] = self.combined(a, b)


@dataclass(frozen=True, eq=False)
class Add(_Pair):
    def combined(self, a: Any, b: Any) -> Any:
        return a + b

    def with_constant(self, place: int, value: Array) -> Step | None:
        return Affine(bias=shrunk(value)) if np.isfinite(value).all() else None


@dataclass(frozen=True, eq=False)
class Multiply(_Pair):
    def combined(self, a: Any, b: Any) -> Any:
        return a * b

    def with_constant(self, place: int, value: Array) -> Step | None:
        return Affine(shrunk(value)) if np.isfinite(value).all() else None


@dataclass(frozen=True, eq=False)
class Divide(_Pair):
    def combined(self, a: Any, b: Any) -> Any:
        return a / b


@dataclass(frozen=True, eq=False)
class Extreme(_Pair):
    """The "maximum" or the "minimum", of floats or of integers. A NaN on either side stays."""

    kind: str

    def result(self, *inputs: TensorType) -> TensorType:
        a, b = inputs
        self.require(self.kind in ("maximum", "minimum"), f"has the unknown kind {self.kind!r}")
        self.require(a.dtype == b.dtype, f"cannot compare {a} and {b}")
        return TensorType(self.common_shape(a, b), a.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        return np.asarray(getattr(np, self.kind)(*inputs))

    def combined(self, a: Any, b: Any) -> Any:
        chosen = a.at_least(b) if self.kind == "maximum" else a.at_most(b)
        return b.where(b.differs(b), chosen) if b.dtype == FLOAT32 else chosen

    def details(self) -> str:
        return self.kind

    def bounds(self, x: TensorType, y: TensorType, *inputs: Array) -> Array:
        return self.evaluate(*inputs)
