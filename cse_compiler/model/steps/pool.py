"""Pools. Their code has its lanes across the channels, and never visits the taps that fall into the pads."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, DType, narrowest
from cse_compiler.ir.ranges import Interval
from cse_compiler.model.numbers import including, limits, sum_type
from cse_compiler.model.step import FLOAT32, INT32, Code, Step, TensorType
from cse_compiler.model.window import Window

_MOST_UNROLLED = 16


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
            is_inside = all(self.window.taps_inside(x.shape, axis)[1].all() for axis in (0, 1))
            self.require(is_inside, "has a window that lies wholly in the pads")
        return TensorType(shape, sum_type(x.dtype) if self.kind == "sum" else x.dtype)

    def counts(self, shape: tuple[int, ...]) -> Array:
        """What an average divides by, as (height, width, 1)."""
        if self.counts_pads:
            return np.full((*self.window.positions(shape), 1), self.window.taps)
        tall, wide = (self.window.taps_inside(shape, axis)[1] for axis in (0, 1))
        return np.outer(tall, wide)[..., None]

    def evaluate(self, *inputs: Array) -> Array:
        (x,) = inputs
        is_float = x.dtype == FLOAT32
        if self.kind == "max":
            return np.asarray(self.window.patches(x, limits(x.dtype)[0]).max(3))
        sums = self.window.patches(x, 0).sum(axis=3, dtype=np.float64 if is_float else np.int64)
        if self.kind == "sum":
            return np.asarray(sums, sum_type(x.dtype))
        counts = self.counts(x.shape[1:])
        means = sums / counts if is_float else np.sign(sums) * ((np.abs(sums) + counts // 2) // counts)
        return np.asarray(means, x.dtype)

    def details(self) -> str:
        return f"{self.kind} of {self.window}"

    @property
    def title(self) -> str:
        return "{} pool {}×{}".format(self.kind, *self.window.size)

    @property
    def picks_maxima(self) -> bool:
        return self.kind == "max"

    def bounds(self, x: TensorType, y: TensorType, *inputs: Array) -> Array:
        adds_zeros = self.kind == "sum" or (self.kind == "average" and self.counts_pads)
        terms = including(inputs[0], 0) if adds_zeros and self.window.is_padded else inputs[0]
        return terms * (self.window.taps if self.kind == "sum" else 1)

    def with_pads(self, pads: Sequence[tuple[int, int]], value: float) -> Step | None:
        fits = value == 0 and self.kind != "max" and (self.counts_pads or not self.window.is_padded)
        window = self.window.with_pads(pads)
        return replace(self, window=window, counts_pads=True) if fits and window else None

    def keeps_channels(self, x: TensorType, y: TensorType) -> bool:
        return True

    def emit(self, code: Code) -> None:
        (height, width, channels), dtype = code.y_type.shape, self._total_type(code)
        pitch = code.x_types[0].shape[1] * channels
        with code.loop(0, height) as row:
            top, tall = self._inside(code, 0, row)
            with code.loop(0, width) as column:
                left, wide = self._inside(code, 1, column)
                corner = code.inputs[0] + top * pitch + left * channels
                y = code.y + (row * width + column) * channels
                with code.runs(channels, dtype) as (channel, lanes):
                    total = self._reduced(code, corner + channel, tall, wide, dtype, lanes)
                    if self.kind == "average":
                        is_whole = self.counts_pads or not self.window.is_padded
                        total = _mean(total, self.window.taps if is_whole else code.index(tall) * wide)
                    y[channel] = total.to(y.dtype)

    def _total_type(self, code: Code) -> DType:
        dtype: DType = code.inputs[0].dtype
        if dtype == FLOAT32 or (self.kind == "max" and code.target.vector_bytes):
            return dtype
        reach = (Interval.of_type(dtype).magnitude + 1) * self.window.taps
        return np.dtype(np.int64) if self.kind == "average" and reach >= 2**31 else INT32

    def _inside(self, code: Code, axis: int, position: Any) -> tuple[Any, Any]:
        """Along one axis: where the window's first tap inside x lies, and how many taps are inside."""
        if not any(self.window.pads[axis]):
            return position * self.window.strides[axis], self.window.size[axis]
        tables = self.window.taps_inside(code.x_types[0].shape, axis)
        first, count = (code.index(code.constants(narrowest(table))[position]) for table in tables)
        return first, code.assume(count, tables[1])

    def _reduced(self, code: Code, corner: Any, tall: Any, wide: Any, dtype: DType, lanes: int) -> Any:
        """The maximum or the sum of `tall` × `wide` taps, of which the first is at `corner`."""
        (_, width, channels), window, is_max = code.x_types[0].shape, self.window, self.kind == "max"
        total = code.variable(code.constant(limits(dtype)[0] if is_max else 0, dtype, lanes))
        down, across = window.dilation[0] * width * channels, window.dilation[1] * channels

        def take(offset: Any) -> None:
            value, so_far = corner.load(offset, lanes).to(dtype), total.value
            if is_max and dtype == FLOAT32:  # a NaN on either side stays
                total.value = so_far.where(so_far.differs(so_far), value.at_least(so_far))
            else:
                total.value = value.at_least(so_far) if is_max else so_far + value

        if code.target.vector_bytes and not window.is_padded and window.taps <= _MOST_UNROLLED:
            for row, column in np.ndindex(window.size):
                take(row * down + column * across)
        elif code.target.core and not (code.for_size or any(window.pads[1])) and wide <= _MOST_UNROLLED // 2:
            with code.loop(0, tall * down, down) as above:
                for column in range(wide):
                    take(above + column * across)
        else:
            with code.loop(0, tall * down, down) as above, code.loop(0, wide * across, across) as before:
                take(above + before)
        return total.value


def _mean(total: Any, count: Any) -> Any:
    """`count` is a number, or a value of the code. Integers round their halves away from zero."""
    varies = not isinstance(count, int)
    divisor = total.coerce(count.to(total.dtype) if varies else count)
    if total.dtype == FLOAT32:
        return total / divisor
    size = (-total).where(total < 0, total) + (divisor >> 1)
    if varies and total.lanes > 1 and total.dtype == INT32:
        # No vector unit divides integers, and float64 gets the whole part right.
        mean = (size.to(np.float64) / divisor.to(np.float64)).to(INT32)
    else:
        mean = size // divisor
    return (-mean).where(total < 0, mean)
