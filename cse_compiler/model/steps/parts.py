"""The steps that take parts of a tensor, or join several. A part in one piece is not copied."""

import math
import operator
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, DType, narrowest
from cse_compiler.model.chains import as_line
from cse_compiler.model.numbers import hull, strides_of
from cse_compiler.model.step import Code, Step, TensorType


@dataclass(frozen=True, eq=False)
class Gather(Step):
    """Each axis of y has these indices of x's. So it is also a slice, a tiling and a nearest resizing."""

    indices: tuple[Array, ...]

    def __post_init__(self) -> None:
        given = [np.asarray(own) for own in self.indices]
        fits = all(own.ndim == 1 and own.size and own.dtype.kind in "iu" for own in given)
        self.require(fits, "needs some indices for each axis")
        self._set(indices=tuple(own.astype(np.int64) for own in given))

    @staticmethod
    def along(shape: Sequence[int], indices: Mapping[int, Any]) -> "Gather":
        """The other axes stay whole."""
        return Gather(tuple(indices.get(axis, np.arange(size)) for axis, size in enumerate(shape)))

    def result(self, *inputs: TensorType) -> TensorType:
        (x,) = inputs
        pairs = zip(self.indices, x.shape, strict=False)
        is_inside = all(own.min() >= 0 and own.max() < size for own, size in pairs)
        self.require(len(self.indices) == len(x.shape) and is_inside, f"has an index outside {x}")
        return TensorType(self._shape, x.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        (x,) = inputs
        for axis, own in enumerate(self.indices, 1):
            x = x.take(own, axis)
        return x

    def emit(self, code: Code) -> None:
        """Loops run down to the last axis whose indices need a table. Below it lies a block with strides."""
        x, y = code.inputs[0], code.y
        x_strides, y_strides = strides_of(code.x_types[0].shape), strides_of(self._shape)
        steps = [*map(_spacing, self.indices)]
        looped = max((axis + 1 for axis, step in enumerate(steps) if step is None), default=0)
        with ExitStack() as loops:
            for axis, (own, step) in enumerate(zip(self.indices, steps, strict=True)):
                at = loops.enter_context(code.steps(0, len(own))) if axis < looped else 0
                index = (
                    code.index(code.constants(narrowest(own))[at])
                    if step is None
                    else at * step + int(own[0])
                )
                x, y = x + index * x_strides[axis], y + at * y_strides[axis]
            strides = [stride * (step or 0) for stride, step in zip(x_strides, steps, strict=True)]
            code.move(y, x, self._shape[looped:], y_strides[looped:], strides[looped:])

    def details(self) -> str:
        return f"[{', '.join(map(_as_slice, self.indices))}]"

    def input_offsets(self, *inputs: TensorType) -> list[int] | None:
        """y lies in one piece if all axes after its first long one are whole."""
        sizes = inputs[0].shape
        first = next((axis for axis, size in enumerate(self._shape) if size > 1), len(sizes))
        if self._shape[first + 1 :] != sizes[first + 1 :] or any(_spacing(own) != 1 for own in self.indices):
            return None
        return [-int(np.dot([own[0] for own in self.indices], strides_of(sizes)))]

    def is_identity(self, x: TensorType, y: TensorType) -> bool:
        return x == y and self.input_offsets(x) == [0]

    def bounds(self, x: TensorType, y: TensorType, *inputs: Array) -> Array:
        return inputs[0][:, self.indices[-1]] if inputs[0].shape[1] > 1 else inputs[0]

    def on_codes(self, line: list[Step], dtype: DType) -> Step | None:
        return self if all(part.ndim == 0 for part in as_line(line)) else None

    def keeps_channels(self, x: TensorType, y: TensorType) -> bool:
        return np.array_equal(self.indices[-1], np.arange(x.channels))

    def with_channels(self, kept: Array, y: TensorType) -> Step:
        return Gather((*self.indices[:-1], np.arange(len(kept))))

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.indices))


def _spacing(indices: Array) -> int | None:
    """If they are evenly spaced."""
    steps = set(np.diff(indices).tolist()) or {1}
    return int(steps.pop()) if len(steps) == 1 else None


def _as_slice(indices: Array) -> str:
    if not (step := _spacing(indices)):
        return f"{len(indices)} picks"
    stop = indices[-1] + np.sign(step)
    return f"{indices[0]}:{stop if stop >= 0 else ''}" + f":{step}" * (step != 1)


@dataclass(frozen=True, eq=False)
class Concatenate(Step):
    axis: int  # of a sample
    arity: int = 2

    def __post_init__(self) -> None:
        self._set(axis=operator.index(self.axis), arity=operator.index(self.arity))

    def result(self, *inputs: TensorType) -> TensorType:
        others = {(x.shape[: self.axis], x.shape[self.axis + 1 :], x.dtype) for x in inputs}
        fits = len(others) == 1 and all(0 <= self.axis < len(x.shape) for x in inputs)
        self.require(fits, f"cannot join {' and '.join(map(str, inputs))} along axis {self.axis}")
        before, after, dtype = others.pop()
        return TensorType((*before, sum(x.shape[self.axis] for x in inputs), *after), dtype)

    def evaluate(self, *inputs: Array) -> Array:
        return np.concatenate(inputs, self.axis + 1)

    def emit(self, code: Code) -> None:
        rows = math.prod(code.y_type.shape[: self.axis])
        widths = [x.size // rows for x in code.x_types]
        with code.steps(0, rows) as row:
            y = code.y + row * sum(widths)
            for place, (x, width) in enumerate(zip(code.inputs, widths, strict=True)):
                if not code.is_in_place(place):
                    code.copy(y + sum(widths[:place]), x + row * width, width)

    def details(self) -> str:
        return f"axis {self.axis}"

    def input_offsets(self, *inputs: TensorType) -> list[int] | None:
        if math.prod(inputs[0].shape[: self.axis]) > 1:
            return None
        return [sum(x.size for x in inputs[:place]) for place in range(len(inputs))]

    def is_identity(self, x: TensorType, y: TensorType) -> bool:
        return self.arity == 1

    def bounds(self, x: TensorType, y: TensorType, *inputs: Array) -> Array:
        return hull(np.concatenate(inputs, axis=1))

    def keeps_channels(self, x: TensorType, y: TensorType) -> bool:
        return self.axis < len(y.shape) - 1
