"""One matrix of a file."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, narrowest
from cse_compiler.base.errors import CompileError

NO_MATRIX = "no matrix"  # in the problem of whatever is no layer at all, such as a bias


@dataclass(frozen=True, eq=False)
class Tensor:
    """The real weights are scale × (codes − zero_point). Without a scale, `codes` are the weights."""

    name: str
    codes: Any = None  # outputs × inputs
    scale: Array | None = None  # these two broadcast against `codes`
    zero_point: Array | None = None
    operator: str = ""
    problem: str = ""  # why the layer is no matrix that can be compiled
    aliases: tuple[str, ...] = ()
    scale_warning: str = ""  # what had to be assumed about the scale

    def matrix(self, dequantize: bool = False) -> Any:
        if self.problem:
            raise CompileError(f"tensor {self.name!r} cannot be expressed as y = T·x: {self.problem}")
        matrix = self.codes
        if self.zero_point is not None and self.zero_point.any():
            matrix = narrowest(matrix.astype(np.result_type(np.int64, self.zero_point)) - self.zero_point)
        if dequantize and self.scale_warning:
            warnings.warn(f"tensor {self.name!r}: {self.scale_warning}", stacklevel=3)
        if not dequantize or self.scale is None:
            return matrix
        return matrix.astype(self.scale.dtype) * self.scale


class LazyTensor(Tensor):
    """A tensor whose arrays stay in the file until one of them is asked for."""

    shape: tuple[int, ...]  # of `codes`
    read: Callable[[int | None], Tensor]  # about that many rows, or all; nothing is kept

    @classmethod
    def of(
        cls, name: str, shape: tuple[int, ...], read: Callable[[int | None], Tensor], problem: str = ""
    ) -> "LazyTensor":
        tensor = cls.__new__(cls)  # __init__ would set the fields that are properties here
        vars(tensor).update(name=name, shape=shape, read=read, problem=problem)
        return tensor

    def without_scale(self) -> "LazyTensor":
        """Say that there is none, so that asking for it reads nothing."""
        vars(self).update(scale=None, zero_point=None)
        return self

    def matrix(self, dequantize: bool = False) -> Any:
        if self.problem or "_whole" in vars(self):
            return super().matrix(dequantize)
        return self.read(None).matrix(dequantize)  # keeps nothing, so a loop over all layers holds one

    def __reduce__(self) -> tuple[Any, ...]:
        return Tensor, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _whole(self) -> Tensor:
        return self.read(None)

    @cached_property
    def codes(self) -> Any:
        return self._whole.codes

    @cached_property
    def scale(self) -> Array | None:
        return self._whole.scale

    @cached_property
    def zero_point(self) -> Array | None:
        return self._whole.zero_point

    @cached_property
    def scale_warning(self) -> str:
        return self._whole.scale_warning

    def __repr__(self) -> str:
        return f"Tensor(name={self.name!r}, shape={self.shape}, problem={self.problem!r})"


def as_rows(array: Array) -> Array:
    """out × rest, as for a convolution."""
    return array.reshape(array.shape[0], array.size // max(1, array.shape[0]))


def compact(values: Array) -> Array:
    """Collapse each axis of a matrix along which it does not vary."""
    for axis in 0, 1:
        first = values[:1] if axis == 0 else values[:, :1]
        values = first if np.all(values == first) else values
    return np.array(values)


def no_matrix(shape: tuple[int, ...]) -> str:
    return f"it has shape {shape}, which is {NO_MATRIX}"


def weights_only(name: str, array: Array) -> Tensor:
    """A stored array with no operator to tell its orientation."""
    if array.ndim < 2:
        return Tensor(name, array, problem=no_matrix(array.shape))
    if array.dtype.kind not in "biufc":
        return Tensor(name, problem=f"it holds {array.dtype}, not numbers")
    return Tensor(name, as_rows(array))
