"""Pools, means and sums."""

import math
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from cse_compiler.model import steps
from cse_compiler.readers.models.onnx.network.calls import Call, reads
from cse_compiler.readers.models.onnx.network.views import View
from cse_compiler.readers.models.onnx.network.windows import (
    WINDOW_ATTRIBUTES,
    as_image,
    from_image,
    window_of,
)
from cse_compiler.readers.models.values import NotRead

POOL_ATTRIBUTES = f"{WINDOW_ATTRIBUTES} ceil_mode count_include_pad storage_order"
_AROUND_SUMS = {"ReduceSumSquare": ("square", ""), "ReduceL1": ("abs", ""), "ReduceL2": ("square", "sqrt")}
_MOST_DIVISOR = 2**16  # up to here, float32 tells a half from its neighbours among 256 codes


def pool(call: Call, x: View) -> View:
    x = as_image(x)
    window = window_of(call, x, call.attributes["kernel_shape"])
    wider = _with_partial_windows(window, x.stored.shape) if call.attributes.get("ceil_mode") else window
    counts_pads = bool(call.attributes.get("count_include_pad"))
    # The file's pads count, and those for `ceil_mode` do not. ONNX Runtime's own operator counts both.
    if counts_pads and wider != window and call.node.op_type != "QLinearAveragePool":
        x = x.padded((*window.pads, (0, 0))) if window.is_padded else x
        below, right = (wider.pads[axis][1] - window.pads[axis][1] for axis in (0, 1))
        wider, counts_pads = replace(window, pads=((0, below), (0, right))), False
    return from_image(_pooled(call, x, wider, counts_pads))


def reduced(call: Call, x: View, axes: Iterable[int], keeps_axes: bool = True) -> View:
    gone = {call.axis(x, axis) for axis in axes}
    order = sorted(x.order, key=lambda axis: axis not in gone)
    count = math.prod(x.shape[axis] for axis in gone)
    channels, held = math.prod(x.shape) // count, x.stored.shape
    x = x.arranged(order, held if len(held) == 3 and held[2] == channels else (1, count, channels))
    y = _pooled(call, x, steps.Window((x.stored.shape[0], x.stored.shape[1])), False)
    y = replace(y, shape=tuple(1 if axis in gone else side for axis, side in enumerate(x.shape)))
    return y if keeps_axes else y.without(gone)


def _with_partial_windows(window: steps.Window, shape: tuple[int, ...]) -> steps.Window:
    """A last window may hang over the end, if it does not start in the pads there."""
    pads = []
    for axis, (before, after) in enumerate(window.pads):
        span, stride = (window.size[axis] - 1) * window.dilation[axis] + 1, window.strides[axis]
        room = before + shape[axis] + after - span
        overhang = -room % stride
        pads.append((before, after + overhang * (room + overhang < before + shape[axis])))
    return replace(window, pads=(pads[0], pads[1]))


def _pooled(call: Call, x: View, window: steps.Window, counts_pads: bool) -> View:
    if "Max" in call.node.op_type:
        return x.then(steps.Pool("max", window))
    if x.dtype.kind != "f":
        raise NotRead(f"a mean of {x.dtype} is not supported")
    if call.node.op_type.startswith(("ReduceSum", "ReduceL")):
        return x.real().then(steps.Pool("sum", window))
    average = steps.Pool("average", window, counts_pads)
    if x.scale is None:
        return x.then(average)
    if window.is_padded or window.taps << 8 * x.stored.dtype.itemsize > 2**31:
        return replace(x, scale=1).real().then(average).then(steps.Affine(x.scale))
    return replace(x.then(steps.Pool("sum", window)), scale=x.scale / window.taps, zero=x.zero * window.taps)


def with_exact_ties(x: View, scale: Any) -> tuple[View, Any]:
    """The two sides of x / scale, in a form that keeps the halves exact if x is a mean of codes.

    With equal scales, every fourth mean of 2×2 codes lies halfway between two codes. Multiplying by one
    scale and dividing by the other would move it a little to either side.
    """
    model, step = x.model, x.model.step(x.tensor)
    if np.ndim(scale) or not 0 < scale < np.inf:
        return x, scale
    if isinstance(step, steps.Pool) and step.kind == "sum" and x.scale is not None:
        ratio = Fraction(x.scale / float(scale)).limit_denominator(_MOST_DIVISOR)
        if math.isclose(ratio, x.scale / float(scale), rel_tol=1e-12):
            return replace(x, scale=ratio.numerator), ratio.denominator
    elif isinstance(step, steps.Affine) and not step.scale.ndim and step.rises and not step.bias.any():
        (mean,) = model.inputs(x.tensor)
        if isinstance(model.step(mean), steps.Pool):
            return replace(x, tensor=mean), float(scale) / float(step.scale)
    return x, scale


@reads("MaxPool AveragePool", POOL_ATTRIBUTES)
def _pool(call: Call) -> View:
    return pool(call, call.view())


@reads("GlobalMaxPool GlobalAveragePool")
def _global_pool(call: Call) -> View:
    return reduced(call, call.view(), range(2, call.view().rank))


@reads(
    "ReduceMean ReduceMax ReduceSum ReduceSumSquare ReduceL1 ReduceL2", "axes keepdims noop_with_empty_axes"
)
def _reduce(call: Call) -> View:
    x, axes = call.view(), np.ravel(call.setting("axes", 1, [])).tolist()
    before, after = _AROUND_SUMS.get(call.node.op_type, ("", ""))
    x = x.real().then(steps.Activation(before)) if before else x
    if axes or not call.attributes.get("noop_with_empty_axes"):
        x = reduced(call, x, axes or range(x.rank), call.attributes.get("keepdims", 1))
    return x.then(steps.Activation(after)) if after else x
