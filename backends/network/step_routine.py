"""What a step's `emit` is handed: a routine that loops over tensors, a vector of entries at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from cse_compiler.backends.codegen.program import short_requantizer
from cse_compiler.backends.codegen.stage import apply_stage, clamped, rounded
from cse_compiler.backends.codegen.transpose import transpose
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.network.moves import copy
from cse_compiler.backends.network.routine import Routine
from cse_compiler.base.arrays import Array, DType, narrowest
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.numbers import strides_of
from cse_compiler.model.stages import stage_bounds
from cse_compiler.model.step import INT32

_MOST_UNROLLED = 16
_LEAST_PLANE = 256  # entries that repay a transposition in registers


class StepRoutine(Routine):
    for_size = False  # the step should prefer fewer bytes to speed
    are_in_place: Sequence[bool] = ()
    copy = copy
    clamped = staticmethod(clamped)
    rounded = staticmethod(rounded)

    @property
    def x_bounds(self) -> list[Array]:
        """The least and the most of each input, as [2, 1]."""
        return [self.model.bounds(source) for source in self.model.inputs(self.name)]

    def is_in_place(self, place: int) -> bool:
        """Whether the arena has put this input where y has its entries."""
        return place < len(self.are_in_place) and self.are_in_place[place]

    def staged(self, stage: OutputStage, row: Value | int, total: Value, bounds: Array) -> Value:
        """A total within `bounds` after the output stage. Lanes are further rows."""

        def parameter(name: str, values: Array, dtype: DType) -> Value:
            if np.all(values == values[0]):
                return self.constant(values[0], dtype)
            typed = values.astype(dtype)
            is_narrowed = dtype.kind != "f" and not self.target.vector_bytes
            return self.constants(narrowest(typed) if is_narrowed else typed).load(row, total.lanes).to(dtype)

        def magnitude() -> int:
            return int(min(np.abs(stage_bounds(OutputStage(stage.scale, stage.bias), bounds)).max(), 2**31))

        short = short_requantizer(self.target, stage, magnitude)
        return apply_stage(stage, total, parameter, partial(short.emit, self) if short else None)

    def lanes_for(self, count: int, dtype: DType = INT32) -> int:
        return min(self.target.lanes(dtype), 1 << count.bit_length() - 1)

    def repeats_for(self, rows: int, channels: int) -> int:
        """How many short rows to take as one, so that they fill whole vectors."""
        lanes = self.target.lanes(INT32)
        return math.gcd(rows, lanes // math.gcd(lanes, channels)) if channels < 4 * lanes else 1

    @contextmanager
    def runs(self, count: int, dtype: DType = INT32) -> Iterator[tuple[Value, int]]:
        """Covers range(count) with (start, lanes). For 10 entries and 4 lanes, runs start at 0, 4 and 6."""
        lanes = self.lanes_for(count, dtype)
        with self.loop(0, count, lanes) as first:
            yield first.at_most(count - lanes) if count % lanes else first, lanes

    @contextmanager
    def nest(self, sizes: Sequence[int], *strides: Sequence[int]) -> Iterator[list[Value]]:
        """A loop for each size. Gives an offset for each list of strides."""
        offsets = [self.index(0) for _ in strides]
        with ExitStack() as loops:
            for axis, size in enumerate(sizes):
                if size > 1:
                    index = loops.enter_context(self.loop(0, size))
                    offsets = [at + index * own[axis] for at, own in zip(offsets, strides, strict=True)]
            yield offsets

    @contextmanager
    def elements(self, *parameters: Array) -> Iterator[tuple[Value, int, list[Value]]]:
        """Covers y with (start, lanes, values). The values are those of the parameters at these entries."""
        shape, arrays = _merged((1, *self.y_type.shape), parameters)
        if len(shape) > 1 and all(array.shape[-2] == 1 for array in arrays):
            times = self.repeats_for(shape[-2], shape[-1])
            shape[-2:] = shape[-2] // times, shape[-1] * times
            arrays = [np.tile(array, times) if array.shape[-1] > 1 else array for array in arrays]
        strides = [(np.greater(array.shape, 1) * strides_of(array.shape)).tolist() for array in arrays]

        def entries(array: Array, offset: Value, at: Value, lanes: int) -> Value:
            if array.size == 1:
                return self.constant(array.item(), array.dtype, lanes)
            table = self.constants(array) + offset
            return table.load(at, lanes) if array.shape[-1] > 1 else table[0].splat(lanes)

        outer = self.nest(shape[:-1], strides_of(shape), *strides)
        with outer as offsets, self.runs(shape[-1]) as (at, lanes):
            values = [entries(*pair, at, lanes) for pair in zip(arrays, offsets[1:], strict=True)]
            yield offsets[0] + at, lanes, values

    @contextmanager
    def operands(self) -> Iterator[tuple[Value, int, list[Value]]]:
        """As `elements`, with the values of the inputs, which are broadcast against y."""
        shapes = [kind.shape for kind in (self.y_type, *self.x_types)]
        strides = [np.greater(shape, 1) * strides_of(shape) for shape in shapes]
        *outer, (size, _, *inner) = _joined(self.y_type.shape, *strides).tolist()
        sizes, *offsets = zip(*outer, [1] * (1 + len(shapes)), strict=True)
        with self.nest(sizes, *offsets) as (first, *starts), self.runs(size) as (at, lanes):
            each = zip(self.inputs, starts, inner, strict=True)
            yield (
                first + at,
                lanes,
                [
                    (x + start).load(at, lanes) if stride else x[start].splat(lanes)
                    for x, start, stride in each
                ],
            )

    def move(
        self, y: Pointer, x: Pointer, shape: Sequence[int], y_strides: list[int], x_strides: list[int]
    ) -> None:
        """Copies a block whose axes, given in y's order, have these strides on either side."""
        axes = _joined(shape, x_strides, y_strides)
        has_vectors = bool(self.target.vector_bytes)
        sizes, (size, x_stride, y_stride) = axes[:, 0].tolist(), axes[-1].tolist()
        along_x = int(np.argmin(axes[:, 1] != 1))  # the axis that is contiguous in x, if any is
        columns, x_step, y_step = axes[along_x].tolist()
        if x_stride == y_stride == 1:
            with self.nest(*axes[:-1].T.tolist()) as (source, to), self.runs(size, y.dtype) as (at, lanes):
                (y + to)[at] = (x + source).load(at, lanes)
        elif has_vectors and x_step == y_stride == 1 and size * columns >= _LEAST_PLANE:
            with self.nest(*np.delete(axes[:-1], along_x, 0).T.tolist()) as (source, to):
                to_stride, stride, height, width = map(self.index, (y_step, x_stride, size, columns))
                transpose(self, y + to, to_stride, x + source, stride, height, width, self.target)
        else:  # entry by entry, with the innermost axes unrolled
            most = _MOST_UNROLLED if has_vectors else 1
            outer = next(count for count in range(len(axes) + 1) if math.prod(sizes[count:]) <= most)
            with self.nest(*axes[:outer].T.tolist()) as (source, to):
                for place in np.ndindex(*sizes[outer:]):
                    x_offset, y_offset = map(int, np.dot(place, axes[outer:, 1:]))
                    (y + to)[y_offset] = (x + source)[x_offset]


def _joined(shape: Sequence[int], *strides: Iterable[int]) -> Array:
    """Rows of a size and a stride for each tensor. Axes of one entry go, and contiguous neighbours join."""
    joined: list[list[int]] = []
    for size, *own in (axis for axis in zip(shape, *strides, strict=True) if axis[0] > 1):
        if joined and joined[-1][1:] == [size * stride for stride in own]:
            size *= joined.pop()[0]
        joined.append([size, *own])
    return np.array(joined or [[1] * (1 + len(strides))], np.int64)


def _merged(shape: tuple[int, ...], parameters: Sequence[Array]) -> tuple[list[int], list[Array]]:
    """Joins neighbouring axes along which the same parameters vary, so that there are fewer and longer loops.

    A y of (5, 4, 8) with a parameter for each of its 8 channels becomes (20, 8), and the parameter (1, 8).
    """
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
