"""Arithmetic, comparisons and casts."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import onnx

from cse_compiler.base.arrays import is_whole
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model import steps
from cse_compiler.model.numbers import holds
from cse_compiler.model.step import FLOAT32, INT32, INT64
from cse_compiler.readers.models.onnx.network.calls import Call, reads
from cse_compiler.readers.models.onnx.network.labels import labels_of, relabeled
from cse_compiler.readers.models.onnx.network.views import MIXES_SAMPLES, View
from cse_compiler.readers.models.values import NotRead

_RELATIONS = {"Less": "<", "LessOrEqual": "<=", "Equal": "==", "GreaterOrEqual": ">=", "Greater": ">"}


def affine(x: View, scale: Any = 1.0, bias: Any = 0.0) -> View:
    scale, bias = x.spread(scale), x.spread(bias)
    if np.all(scale == 1) and not bias.any():
        return x
    if x.dtype == INT32 and max(scale.ndim, bias.ndim) <= 1 and np.all(scale == 1):
        return x.then(steps.Pointwise(OutputStage(bias=bias)))
    if x.scale is not None and not scale.ndim and not bias.ndim and 0 < scale < np.inf:
        step = float(np.float32(x.scale * scale))
        if is_whole(levels := bias.astype(np.float64) / step) and abs(levels) < 2**16:  # still integer codes
            return replace(x, scale=step, zero=x.zero - int(levels))
    return x.real().then(steps.Affine(scale, bias))


def clipped(x: View, low: Any = -np.inf, high: Any = np.inf) -> View:
    low, high = x.spread(np.minimum(low, high)), x.spread(high)
    if (
        x.scale is not None
        and not low.any()
        and np.all(high == np.inf)
        and x.zero <= np.iinfo(x.stored.dtype).max
    ):
        return x.then(steps.Clip(x.zero))
    return x.real().then(steps.Clip(low, high))


def combined(step: steps.Step, *views: View) -> View:
    """An elementwise step on several values, which are broadcast against each other."""
    first, *others = views
    if all((one.shape, one.merged) == (first.shape, first.merged) for one in others):
        return first.real().then(
            step, *(one.arranged(first.order, first.stored.shape).real() for one in others)
        )
    parts = aligned([widened(one, max(view.rank for view in views)) for one in views])
    shapes = [one.shape for one in parts]
    if any(len({1, *sides}) > 2 for sides in zip(*shapes, strict=True)):
        raise NotRead(f"the shapes of its samples do not fit each other: {' and '.join(map(str, shapes))}")
    if first.merged and first.batch != 1 and len({shape[0] for shape in shapes}) > 1:
        raise NotRead(MIXES_SAMPLES)
    order = max(parts, key=lambda one: math.prod(one.shape)).order
    first, *others = (one.arranged(order).real() for one in parts)
    return replace(first.then(step, *others), shape=np.broadcast_shapes(*shapes))


def aligned(views: list[View]) -> list[View]:
    """Such that the file's first axis is in the samples of all of them, or of none."""
    if len({one.merged for one in views}) == 1:
        return views
    if views[0].batch != 1:
        raise NotRead(MIXES_SAMPLES)
    return [replace(one.reshaped(one.file_shape(1)), merged=True) for one in views]


def widened(x: View, rank: int) -> View:
    """With more axes in front. The samples then leave the first axis, so there must be only one."""
    if x.rank >= rank:
        return x
    if x.batch != 1:
        raise NotRead(MIXES_SAMPLES)
    return replace(x.reshaped((1,) * (rank - 1 - len(x.shape)) + x.shape), merged=False)


def added(a: View, b: View) -> View:
    return combined(steps.Add(), a, b)


def compared(a: View, relation: str, b: View) -> View:
    return replace(combined(steps.Compare(relation), a, b), is_mask=True)


def negated(mask: View) -> View:
    return compared(mask, "==", mask.constant(np.zeros((), bool)))


def _operands(call: Call) -> tuple[list[View], list[Any]]:
    """The values and the constants. Those count as values too if they would widen the result."""
    places = range(len(call.node.input))
    views = [call.view(place) for place in places if call.varies(place)]
    constants = [call.array(place) for place in places if not call.varies(place)]
    sides = (pair for one in constants for pair in zip(one.shape[::-1], views[0].shape[::-1], strict=False))
    return (call.operands(), []) if any(side == 1 < own for own, side in sides) else (views, constants)


def _folded(views: list[View], step: steps.Step) -> View:
    return functools.reduce(functools.partial(combined, step), views)


@reads("Add Sum", "broadcast")
def _sum(call: Call) -> View:
    views, constants = _operands(call)
    return affine(functools.reduce(added, views), bias=sum(constants))


@reads("Mean")
def _mean(call: Call) -> View:
    return affine(_sum(call), 1 / len(call.node.input))


@reads("Sub", "broadcast")
def _difference(call: Call) -> View:
    views, constants = _operands(call)
    if not constants:
        return added(views[0], affine(views[1], -1))
    if call.varies(1):
        return affine(views[0], -1, constants[0])
    return affine(views[0], bias=-constants[0].astype(np.float64))


@reads("Mul", "broadcast")
def _product(call: Call) -> View:
    views, constants = _operands(call)
    return affine(_folded(views, steps.Multiply()), *constants)


@reads("Div", "broadcast")
def _quotient(call: Call) -> View:
    views, constants = _operands(call)
    if not constants:
        return _folded(views, steps.Divide())
    if call.varies(1):
        return views[0].real().then(steps.Activation("reciprocal", views[0].spread(constants[0])))
    return affine(views[0], 1 / constants[0].astype(np.float64))


@reads("Neg")
def _negative(call: Call) -> View:
    return affine(call.view(), -1)


@reads("Pow", "broadcast")
def _power(call: Call) -> View:
    if (exponent := call.view().spread(call.array(1))).ndim:
        raise NotRead("its exponent must be one number")
    return call.view() if exponent == 1 else call.view().real().then(steps.Activation.power(float(exponent)))


@reads("Clip", "min max")
def _clip(call: Call) -> View:
    """An absent bound is the largest float, so infinities are clipped too. Codes are finite anyway."""
    x = call.view()
    most = np.finfo(FLOAT32).max if x.stored.dtype == FLOAT32 else np.inf
    return clipped(x, call.setting("min", 1, -most), call.setting("max", 2, most))


@reads("Min Max")
def _extreme(call: Call) -> View:
    (views, constants), is_max = _operands(call), call.node.op_type == "Max"
    x = _folded(views, steps.Extreme("maximum" if is_max else "minimum"))
    if not constants:
        return x
    if is_max:
        return clipped(x, low=functools.reduce(np.maximum, constants))
    return clipped(x, high=functools.reduce(np.minimum, constants))


@reads(" ".join(_RELATIONS))
def _comparison(call: Call) -> View:
    a, b = call.operands()
    return compared(a, _RELATIONS[call.node.op_type], b)


@reads("Not")
def _not(call: Call) -> View:
    return negated(call.view())


@reads("And Or")
def _logic(call: Call) -> View:
    step = steps.Extreme("maximum" if call.node.op_type == "Or" else "minimum")
    return replace(combined(step, *call.operands()), is_mask=True)


@reads("Where")
def _where(call: Call) -> View:
    mask, a, b = call.operands()
    return replace(combined(steps.Select(), mask, a, b), is_mask=a.is_mask or b.is_mask)


@reads("Identity Dropout", "ratio seed is_test")
def _unchanged(call: Call) -> View:
    if call.array(2, False):
        raise NotRead("in training mode it is random")
    return call.view()


@reads("Cast", "to saturate round_mode")
def _cast(call: Call) -> View:
    x, dtype = call.view(), onnx.helper.tensor_dtype_to_np_dtype(call.attributes["to"])
    if dtype == x.dtype:
        return x
    if dtype == np.dtype(bool):
        return negated(compared(x.real(), "==", x.constant(np.zeros((), x.dtype))))
    x = replace(x, is_mask=False)
    if dtype in (INT32, INT64) and (labels := labels_of(x)) is not None and holds(dtype, labels):
        return relabeled(x, labels.astype(dtype))
    if dtype == FLOAT32:
        return x.dequantized(1)
    if dtype.kind not in "iu" or not np.can_cast(x.dtype, dtype):
        raise NotRead(f"a cast from {x.dtype} to {dtype} is not supported")
    return x.then(steps.Pointwise(OutputStage(dtype=dtype)))
