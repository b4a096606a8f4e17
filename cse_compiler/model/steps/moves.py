"""The steps that only put entries in other places."""

import math
import operator
from dataclasses import dataclass

import numpy as np

from cse_compiler.base.arrays import Array, DType
from cse_compiler.model.chains import as_line, code_of
from cse_compiler.model.numbers import holds, hull, including, strides_of
from cse_compiler.model.step import FLOAT32, Code, Step, TensorType


@dataclass(frozen=True, eq=False)
class Reshape(Step):
    only_moves = is_view = True
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        self._set(shape=tuple(map(operator.index, self.shape)))

    def result(self, *inputs: TensorType) -> TensorType:
        (x,) = inputs
        self.require(math.prod(self.shape) == x.size, f"cannot make {self.shape} of {x}")
        return TensorType(self.shape, x.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        return inputs[0].reshape(len(inputs[0]), *self.shape)

    def emit(self, code: Code) -> None:
        code.copy(code.y, code.inputs[0], code.y_type.size)

    def bounds(self, x: TensorType, y: TensorType, *inputs: Array) -> Array:
        by_channel = self.keeps_channels(x, y) and inputs[0].shape[1] > 1
        return np.tile(inputs[0], y.channels // x.channels) if by_channel else hull(inputs[0])

    def keeps_channels(self, x: TensorType, y: TensorType) -> bool:
        return y.channels % x.channels == 0

    def with_channels(self, kept: Array, y: TensorType) -> Step:
        return Reshape((*self.shape[:-1], len(kept)))


@dataclass(frozen=True, eq=False)
class Transpose(Step):
    """As numpy's, on the axes of a sample."""

    only_moves = True
    axes: tuple[int, ...]

    def __post_init__(self) -> None:
        self._set(axes=tuple(map(operator.index, self.axes)))

    def result(self, *inputs: TensorType) -> TensorType:
        (x,) = inputs
        self.require(sorted(self.axes) == list(range(len(x.shape))), f"has axes {self.axes} for {x}")
        return TensorType(tuple(x.shape[axis] for axis in self.axes), x.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        return inputs[0].transpose(0, *(axis + 1 for axis in self.axes))

    def emit(self, code: Code) -> None:
        shape, x_strides = code.y_type.shape, strides_of(code.x_types[0].shape)
        code.move(code.y, code.inputs[0], shape, strides_of(shape), [x_strides[axis] for axis in self.axes])

    def details(self) -> str:
        return f"axes {self.axes}"


@dataclass(frozen=True, eq=False)
class Pad(Step):
    pads: tuple[tuple[int, int], ...]  # (before, after) for each axis of a sample
    value: float = 0

    def __post_init__(self) -> None:
        pads = tuple((operator.index(before), operator.index(after)) for before, after in self.pads)
        self._set(pads=pads, value=np.asarray(self.value).item())

    def result(self, *inputs: TensorType) -> TensorType:
        (x,) = inputs
        fits = len(self.pads) == len(x.shape) and all(min(pair) >= 0 for pair in self.pads)
        self.require(fits, f"cannot put {self.pads} around {x}")
        self.require(
            x.dtype == FLOAT32 or holds(x.dtype, self.value), f"cannot put {self.value} in {x.dtype}"
        )
        return TensorType(tuple(n + sum(pair) for n, pair in zip(x.shape, self.pads, strict=True)), x.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        return np.pad(inputs[0], ((0, 0), *self.pads), constant_values=self.value)

    def emit(self, code: Code) -> None:
        """Fills all of y, and then copies x into its middle."""
        shape, y_strides = code.x_types[0].shape, strides_of(code.y_type.shape)
        with code.runs(code.y_type.size, code.y.dtype) as (at, lanes):
            code.y[at] = code.constant(code.y.dtype.type(self.value), code.y.dtype, lanes)
        corner = sum(before * stride for (before, _), stride in zip(self.pads, y_strides, strict=True))
        code.move(code.y + corner, code.inputs[0], shape, y_strides, strides_of(shape))

    def details(self) -> str:
        return f"{self.pads} with {self.value}"

    def bounds(self, x: TensorType, y: TensorType, *inputs: Array) -> Array:
        return including(inputs[0] if self.keeps_channels(x, y) else hull(inputs[0]), self.value)

    def is_identity(self, x: TensorType, y: TensorType) -> bool:
        return x == y

    def on_codes(self, line: list[Step], dtype: DType) -> Step | None:
        code = code_of(self.value, line, dtype) if all(part.size == 1 for part in as_line(line)) else None
        return None if code is None else Pad(self.pads, code)

    def keeps_channels(self, x: TensorType, y: TensorType) -> bool:
        return x.channels == y.channels
