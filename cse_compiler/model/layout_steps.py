"""The steps that make, move or pool values."""

import math
import operator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model.staged_steps import holds, sum_type
from cse_compiler.model.step import FLOAT32, Step, TensorType
from cse_compiler.model.window import Window


@dataclass(frozen=True, eq=False)
class Input(Step):
    arity: ClassVar[int] = 0


@dataclass(frozen=True, eq=False)
class Constant(Step):
    """The same for every sample."""

    arity: ClassVar[int] = 0
    value: Array

    def result(self, *inputs: TensorType) -> TensorType:
        return TensorType(self.value.shape, self.value.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        return self.value[None]


@dataclass(frozen=True, eq=False)
class Reshape(Step):
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        self._set(shape=tuple(map(operator.index, self.shape)))

    def result(self, *inputs: TensorType) -> TensorType:
        (x,) = inputs
        self.require(math.prod(self.shape) == math.prod(x.shape), f"cannot make {self.shape} of {x}")
        return TensorType(self.shape, x.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        return inputs[0].reshape(len(inputs[0]), *self.shape)


@dataclass(frozen=True, eq=False)
class Transpose(Step):
    """As numpy's, on the axes of a sample."""

    axes: tuple[int, ...]

    def __post_init__(self) -> None:
        self._set(axes=tuple(map(operator.index, self.axes)))

    def result(self, *inputs: TensorType) -> TensorType:
        (x,) = inputs
        self.require(sorted(self.axes) == list(range(len(x.shape))), f"has axes {self.axes} for {x}")
        return TensorType(tuple(x.shape[axis] for axis in self.axes), x.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        return inputs[0].transpose(0, *(axis + 1 for axis in self.axes))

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

    def details(self) -> str:
        return f"{self.pads} with {self.value}"


@dataclass(frozen=True, eq=False)
class Pool(Step):
    """The "max", "average" or "sum" of each channel in a window. Pads add nothing.

    Integer sums are int32, and integer averages round halves away from zero.
    """

    kind: str
    window: Window
    counts_pads: bool = False  # whether an average divides by the whole window

    def result(self, *inputs: TensorType) -> TensorType:
        (x,) = inputs
        self.require(self.kind in ("max", "average", "sum"), f"has the unknown kind {self.kind!r}")
        shape = (*self.window.positions(x.shape), x.shape[-1])
        if self.window.is_padded and self.kind != "sum" and not self.counts_pads:
            self.require(self.counts(x.shape).all(), "has a window that lies wholly in the pads")
        return TensorType(shape, sum_type(x.dtype) if self.kind == "sum" else x.dtype)

    def counts(self, shape: tuple[int, ...]) -> Array:
        """What an average divides by, as (height, width, 1)."""
        inside = self.window.patches(np.ones((1, *shape[:2], 1), bool), self.counts_pads)
        return np.asarray(inside.sum(axis=3)[0])

    def evaluate(self, *inputs: Array) -> Array:
        (x,) = inputs
        is_float = x.dtype == FLOAT32
        if self.kind == "max":
            return np.asarray(self.window.patches(x, -np.inf if is_float else np.iinfo(x.dtype).min).max(3))
        sums = self.window.patches(x, 0).sum(axis=3, dtype=np.float64 if is_float else np.int64)
        if self.kind == "sum":
            return np.asarray(sums, sum_type(x.dtype))
        counts = self.counts(x.shape[1:])
        means = sums / counts if is_float else np.sign(sums) * ((np.abs(sums) + counts // 2) // counts)
        return np.asarray(means, x.dtype)

    def details(self) -> str:
        return f"{self.kind} of {self.window}"
