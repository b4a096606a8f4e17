"""Steps that only move entries."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cse_compiler.backends.codegen.transpose import transpose as transpose_plane
from cse_compiler.backends.codegen.values import Pointer
from cse_compiler.backends.network.routine import Routine
from cse_compiler.backends.network.steps.loops import nest, runs, strides_of

_MOST_UNROLLED = 16
_LEAST_PLANE = 256  # entries that repay a transposition in registers


class _Axis(NamedTuple):
    size: int
    x_stride: int
    y_stride: int


def pad(code: Routine) -> None:
    shape, y_strides = code.x_types[0].shape, strides_of(code.y_type.shape)
    with runs(code, math.prod(code.y_type.shape), code.y.dtype) as (at, lanes):
        code.y[at] = code.constant(code.y.dtype.type(code.step.value), code.y.dtype, lanes)
    corner = sum(before * stride for (before, _), stride in zip(code.step.pads, y_strides, strict=True))
    _move(code, code.y + corner, list(map(_Axis, shape, strides_of(shape), y_strides)))


def transpose(code: Routine) -> None:
    shape, x_strides = code.y_type.shape, strides_of(code.x_types[0].shape)
    _move(
        code, code.y, list(map(_Axis, shape, [x_strides[axis] for axis in code.step.axes], strides_of(shape)))
    )


def _move(code: Routine, y: Pointer, given: list[_Axis]) -> None:
    """The axes come in y's order."""
    axes, x = _joined(given), code.inputs[0]
    last, has_vectors = axes[-1], bool(code.target.vector_bytes)
    across = next(axis for axis in axes if axis.x_stride == 1)
    if last.x_stride == last.y_stride == 1:
        with nest(code, *_columns(axes[:-1])) as (source, to), runs(code, last.size, y.dtype) as (at, lanes):
            (y + to)[at] = (x + source).load(at, lanes)
    elif has_vectors and last.y_stride == 1 and last.size * across.size >= _LEAST_PLANE:
        with nest(code, *_columns([axis for axis in axes[:-1] if axis is not across])) as (source, to):
            to_stride, stride, rows, columns = map(
                code.index, (across.y_stride, last.x_stride, last.size, across.size)
            )
            transpose_plane(code, y + to, to_stride, x + source, stride, rows, columns, code.target)
    else:
        sizes, most = [axis.size for axis in axes], _MOST_UNROLLED if has_vectors else 1
        outer = next(count for count in range(len(axes) + 1) if math.prod(sizes[count:]) <= most)
        _, x_strides, y_strides = _columns(axes[outer:])
        with nest(code, *_columns(axes[:outer])) as (source, to):
            for place in np.ndindex(*sizes[outer:]):
                (y + to)[int(np.dot(place, y_strides))] = (x + source)[int(np.dot(place, x_strides))]


def _joined(axes: list[_Axis]) -> list[_Axis]:
    """Without axes of one entry, and with neighbours as one where both tensors have them so."""
    joined: list[_Axis] = []
    for axis in (axis for axis in axes if axis.size > 1):
        if joined and joined[-1][1:] == (axis.size * axis.x_stride, axis.size * axis.y_stride):
            joined[-1] = axis._replace(size=joined[-1].size * axis.size)
        else:
            joined.append(axis)
    return joined or [_Axis(1, 1, 1)]


def _columns(axes: Sequence[_Axis]) -> tuple[list[int], list[int], list[int]]:
    return [axis.size for axis in axes], [axis.x_stride for axis in axes], [axis.y_stride for axis in axes]
