"""Pools, with lanes across the channels. Taps that fall into the pads are never visited."""

import numpy as np

from cse_compiler.backends.codegen.values import Pointer, Value, llvm_type
from cse_compiler.backends.network.routine import Routine
from cse_compiler.backends.network.steps.loops import runs
from cse_compiler.base.arrays import DType, narrowest
from cse_compiler.ir.ranges import Interval
from cse_compiler.model.step import FLOAT32, INT32

_MOST_UNROLLED = 16


def pool(code: Routine) -> None:
    step, (height, width, channels), dtype = code.step, code.y_type.shape, _total_type(code)
    pitch = code.x_types[0].shape[1] * channels
    with code.loop(0, height) as row:
        top, tall = _inside(code, 0, row)
        with code.loop(0, width) as column:
            left, wide = _inside(code, 1, column)
            corner, y = (
                code.inputs[0] + top * pitch + left * channels,
                code.y + (row * width + column) * channels,
            )
            with runs(code, channels, dtype) as (channel, lanes):
                total = _reduced(code, corner + channel, tall, wide, dtype, lanes)
                if step.kind == "average":
                    is_whole = step.counts_pads or not step.window.is_padded
                    total = _mean(total, step.window.taps if is_whole else code.index(tall) * wide)
                y[channel] = total.to(y.dtype)


def _total_type(code: Routine) -> DType:
    dtype = code.inputs[0].dtype
    if dtype == FLOAT32 or (code.step.kind == "max" and code.target.vector_bytes):
        return dtype
    reach = (Interval.of_type(dtype).magnitude + 1) * code.step.window.taps
    return np.dtype(np.int64) if code.step.kind == "average" and reach >= 2**31 else INT32


def _inside(code: Routine, axis: int, position: Value) -> tuple[Value, Value | int]:
    """Along one axis: where the window's first tap inside x lies, and how many taps are inside."""
    window = code.step.window
    stride, size = window.strides[axis], window.size[axis]
    if not any(window.pads[axis]):
        return position * stride, size
    starts = np.arange(code.y_type.shape[axis]) * stride - window.pads[axis][0]
    taps = starts[:, None] + np.arange(size) * window.dilation[axis]
    inside = (taps >= 0) & (taps < code.x_types[0].shape[axis])
    tables = (taps * inside)[np.arange(len(taps)), inside.argmax(axis=1)], inside.sum(axis=1)
    first, count = (code.index(code.constants(narrowest(table))[position]) for table in tables)
    return first, count


def _reduced(
    code: Routine, corner: Pointer, tall: Value | int, wide: Value | int, dtype: DType, lanes: int
) -> Value:
    (_, width, channels), window, is_max = code.x_types[0].shape, code.step.window, code.step.kind == "max"
    least = -np.inf if dtype == FLOAT32 else Interval.of_type(dtype).low
    total = code.variable(code.constant(least if is_max else 0, dtype, lanes))
    down, across = window.dilation[0] * width * channels, window.dilation[1] * channels

    def take(offset: Value | int) -> None:
        value, so_far = corner.load(offset, lanes).to(dtype), total.value
        if is_max and dtype == FLOAT32:  # a NaN on either side stays
            total.value = so_far.where(so_far.differs(so_far), value.at_least(so_far))
        else:
            total.value = value.at_least(so_far) if is_max else so_far + value

    if code.target.vector_bytes and not window.is_padded and window.taps <= _MOST_UNROLLED:
        for row, column in np.ndindex(window.size):
            take(row * down + column * across)
    else:
        with code.loop(0, tall * down, down) as above, code.loop(0, wide * across, across) as before:
            take(above + before)
    return total.value


def _mean(total: Value, count: Value | int) -> Value:
    """Integers round their halves away from zero."""
    divisor = total.coerce(count.to(total.dtype) if isinstance(count, Value) else count)
    if total.dtype == FLOAT32:
        return total / divisor
    size, builder = (-total).where(total < 0, total) + (divisor >> 1), total.builder
    if isinstance(count, Value) and total.lanes > 1 and total.dtype == INT32:
        # No vector unit divides integers, and float64 gets the whole part right.
        quotient = size.to(np.float64) / divisor.to(np.float64)
        mean = size.like(builder.fptosi(quotient.raw, llvm_type(INT32, total.lanes)))
    else:
        mean = size.like(builder.udiv(size.raw, divisor.raw))
    return (-mean).where(total < 0, mean)
