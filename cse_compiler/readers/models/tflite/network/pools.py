"""Pooling and means."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import tflite

from cse_compiler.base.errors import CompileError
from cse_compiler.model.steps import Clip, Pointwise, Pool, Window
from cse_compiler.readers.models.tflite.network.layout import axes_of, transposed
from cse_compiler.readers.models.tflite.network.requantization import (
    UNBOUNDED,
    coded_ends,
    fused_ends,
    requantizing,
)
from cse_compiler.readers.models.tflite.network.subgraph import MIXES_SAMPLES, Imported, Operator


def window_of(
    options: Any, shape: tuple[int, ...], size: tuple[int, int], dilation: tuple[int, int] = (1, 1)
) -> Window:
    window = Window(size, (options.StrideH(), options.StrideW()), dilation)
    if options.Padding() == tflite.Padding.VALID:
        return window

    def pads(axis: int) -> tuple[int, int]:
        last_start = (shape[axis + 1] - 1) // window.strides[axis] * window.strides[axis]
        total = max(0, last_start + (size[axis] - 1) * dilation[axis] + 1 - shape[axis + 1])
        return total // 2, total - total // 2

    return replace(window, pads=(pads(0), pads(1)))


def _pool(operator: Operator) -> Imported:
    x, options = operator.image(), operator.required_options("Pool2D")
    window = window_of(options, x.shape, (options.FilterHeight(), options.FilterWidth()))
    name = operator.add(Pool("max" if operator.kind == "MAX_POOL_2D" else "average", window), x.name)
    if (ends := fused_ends(options)) != UNBOUNDED:
        name = operator.add(Clip(*coded_ends(ends, operator.out)), name)
    return operator.batched(name)


def _reduction(operator: Operator) -> Imported:
    x, options = operator.value(), operator.options("Reducer")
    axes = sorted(set(axes_of(operator.integers(1), len(x.shape))))
    if 0 in axes and operator.graph.batch > 1:
        raise CompileError(MIXES_SAMPLES)
    keeps_axes = options is not None and options.KeepDims()
    shape = tuple(
        1 if axis in axes else n for axis, n in enumerate(x.shape) if keeps_axes or axis not in axes
    )
    count, last = math.prod(x.shape[axis] for axis in axes), max(axes, default=len(x.shape))
    after = math.prod(x.shape[last + 1 :])
    before = [axis for axis in range(min(last, len(x.shape))) if axis not in axes]
    x = transposed(operator, x, [*before, *axes, *range(last + 1, len(x.shape))])
    grid = math.prod(operator.graph.share(x.shape)) // (count * after), count, after
    name, window = operator.shaped(x.name, grid), Window((1, count))
    if operator.kind == "REDUCE_MAX":
        if operator.coding() != operator.out:
            raise CompileError("it changes the scale or the zero point")
        return Imported(operator.add(Pool("max", window), name), shape)
    if operator.is_float():
        return Imported(
            operator.add(Pool("sum" if operator.kind == "SUM" else "average", window), name), shape
        )
    return Imported(operator.add(_division(operator, count), operator.add(Pool("sum", window), name)), shape)


def _division(operator: Operator, count: int) -> Pointwise:
    """For a mean, the runtime divides the fixed-point multiplier by the count, and rounds that down."""
    x, out = operator.coding(), operator.out
    stage = requantizing(x.scale / out.scale, -x.zero_point * count, out)
    assert stage.multiplier is not None and stage.shift is not None
    if operator.kind == "SUM":
        return Pointwise(stage)
    gained = min(count.bit_length() - 1, 31 + int(stage.shift))
    multiplier = np.array((int(stage.multiplier) << gained) // count)
    return Pointwise(replace(stage, multiplier=multiplier, shift=stage.shift - gained))


OPERATORS = {
    **dict.fromkeys(("MAX_POOL_2D", "AVERAGE_POOL_2D"), _pool),
    **dict.fromkeys(("MEAN", "SUM", "REDUCE_MAX"), _reduction),
}
