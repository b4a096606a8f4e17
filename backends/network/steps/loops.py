"""Loops over tensors, as many entries at a time as the target's vectors hold."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from cse_compiler.backends.codegen.values import Value
from cse_compiler.backends.network.routine import Routine
from cse_compiler.base.arrays import Array, DType
from cse_compiler.model.step import INT32


def lanes_for(code: Routine, count: int, dtype: DType = INT32) -> int:
    return min(code.target.lanes(dtype), 1 << count.bit_length() - 1)


@contextmanager
def runs(code: Routine, count: int, dtype: DType = INT32) -> Iterator[tuple[Value, int]]:
    """Covers range(count) with (start, lanes). The last run overlaps the one before, and so stays inside."""
    lanes = lanes_for(code, count, dtype)
    with code.loop(0, count, lanes) as first:
        yield first.at_most(count - lanes) if count % lanes else first, lanes


@contextmanager
def nest(code: Routine, sizes: Sequence[int], *strides: Sequence[int]) -> Iterator[list[Value]]:
    """A loop for each size. Gives an offset for each list of strides."""
    offsets = [code.index(0) for _ in strides]
    with ExitStack() as loops:
        for axis, size in enumerate(sizes):
            if size > 1:
                index = loops.enter_context(code.loop(0, size))
                offsets = [offset + index * own[axis] for offset, own in zip(offsets, strides, strict=True)]
        yield offsets


def strides_of(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def repeats_for(code: Routine, rows: int, channels: int) -> int:
    """How many short rows to take as one, so that they fill whole vectors."""
    lanes = code.target.lanes(INT32)
    return math.gcd(rows, lanes // math.gcd(lanes, channels)) if channels < 4 * lanes else 1


@contextmanager
def elements(code: Routine, *parameters: Array) -> Iterator[tuple[Value, int, list[Value]]]:
    """Runs over y, each with its entries of parameters that are broadcast against y."""
    shape, arrays = _merged((1, *code.y_type.shape), parameters)
    if len(shape) > 1 and all(array.shape[-2] == 1 for array in arrays):
        times = repeats_for(code, shape[-2], shape[-1])
        shape[-2:] = shape[-2] // times, shape[-1] * times
        arrays = [np.tile(array, times) if array.shape[-1] > 1 else array for array in arrays]
    strides = [(np.greater(array.shape, 1) * strides_of(array.shape)).tolist() for array in arrays]

    def entries(array: Array, offset: Value, at: Value, lanes: int) -> Value:
        if array.size == 1:
            return code.constant(array.item(), array.dtype, lanes)
        table = code.constants(array) + offset
        return table.load(at, lanes) if array.shape[-1] > 1 else table[0].splat(lanes)

    with nest(code, shape[:-1], strides_of(shape), *strides) as offsets, runs(code, shape[-1]) as (at, lanes):
        values = [entries(*pair, at, lanes) for pair in zip(arrays, offsets[1:], strict=True)]
        yield offsets[0] + at, lanes, values


def _merged(shape: tuple[int, ...], parameters: Sequence[Array]) -> tuple[list[int], list[Array]]:
    """Joins neighbouring axes along which the same parameters vary."""
    arrays = [one.reshape((1,) * (len(shape) - one.ndim) + one.shape) for one in parameters]
    for axis in range(len(shape)):
        arrays = [one.take([0], axis) if np.all(one == one.take([0], axis)) else one for one in arrays]
    sizes: list[int] = []
    varying: list[list[bool]] = []
    for axis, size in enumerate(shape):
        varies = [one.shape[axis] > 1 for one in arrays]
        if sizes and (size == 1 or varies == varying[-1]):
            sizes[-1] *= size
        else:
            sizes.append(size)
            varying.append(varies)
    return sizes, [
        one.reshape([size if varies[number] else 1 for size, varies in zip(sizes, varying, strict=True)])
        for number, one in enumerate(arrays)
    ]
