"""Small questions about the types, parameters and bounds of tensors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, DType, is_whole
from cse_compiler.ir.ranges import Interval


def sum_type(x_dtype: DType) -> DType:
    return x_dtype if x_dtype.kind == "f" else np.dtype(np.int32)


def limits(dtype: DType) -> tuple[float, float]:
    return (-np.inf, np.inf) if dtype.kind == "f" else Interval.of_type(dtype)


def holds(dtype: DType, values: Any) -> bool:
    """Whether an integer type holds all these numbers."""
    array, (least, most) = np.asarray(values), Interval.of_type(dtype)
    return (
        array.dtype.kind in "iuf"
        and is_whole(array)
        and least <= array.min().item() <= array.max().item() <= most
    )


def broadcasts(shape: Sequence[int], to: Sequence[int]) -> bool:
    pairs = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(own in (1, other) for own, other in pairs)


def strides_of(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def shrunk(values: Array) -> Array:
    """The smallest array that is broadcast to the same."""
    for axis in range(values.ndim):
        first = values.take([0], axis)
        values = first if np.all(values == first) else values
    while values.shape[:1] == (1,):
        values = values.reshape(values.shape[1:])
    return values


def brief(values: Array) -> str:
    """One number, or the span of several."""
    low, high = values.min(), values.max()
    return f"{low:.6g}" if low == high else f"{low:.6g}..{high:.6g}"


def hull(values: Array) -> Array:
    """Bounds of one column that hold all these values."""
    return np.array([[values.min()], [values.max()]])


def including(bounds: Array, value: float) -> Array:
    return np.stack([np.minimum(bounds[0], value), np.maximum(bounds[1], value)])
