"""Arithmetic, normalization, activations and casts."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import onnx

from cse_compiler.base.arrays import is_whole
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model import steps
from cse_compiler.model.step import FLOAT32, INT32
from cse_compiler.readers.models.onnx.network.calls import Call, reads
from cse_compiler.readers.models.onnx.network.views import View
from cse_compiler.readers.models.values import NotRead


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


def added(a: View, b: View) -> View:
    if (a.shape, a.merged) != (b.shape, b.merged):
        raise NotRead(f"it adds samples of different shapes, {a.shape} and {b.shape}")
    return a.real().then(steps.Add(), b.arranged(a.order, a.stored.shape).real())


def activated(x: View, name: str, parameters: list[float]) -> View:
    """The activation that is fused into one of ONNX Runtime's operators."""
    if name in ("Relu", "Clip"):
        return clipped(x, *(parameters if name == "Clip" else [0]))
    if name == "Sigmoid":
        return x.real().then(steps.Sigmoid())
    if name:
        raise NotRead(f"its activation {name} is not supported")
    return x


def softmax(call: Call, x: View, opset: int, default_axis: int = -1) -> View:
    axis = call.axis(x, call.attributes.get("axis", default_axis))
    if opset >= 13:
        return x.with_last(axis).real().then(steps.Softmax())
    rows = x.reshaped((*x.shape[:axis], math.prod(x.shape[axis:])))  # all later axes count as one
    return rows.with_last(axis).real().then(steps.Softmax()).reshaped(x.shape)


def _operands(call: Call) -> tuple[list[View], list[Any]]:
    places = range(len(call.node.input))
    views = [call.view(place) for place in places if call.varies(place)]
    return views, [call.array(place) for place in places if not call.varies(place)]


def _with_constants(call: Call) -> tuple[View, list[Any]]:
    (x, *others), constants = _operands(call)
    if others:
        raise NotRead("it is supported only where all its inputs but one are constants")
    return x, constants


@reads("Add Sum", "broadcast")
def _sum(call: Call) -> View:
    views, constants = _operands(call)
    return affine(functools.reduce(added, views), bias=sum(constants))


@reads("Sub", "broadcast")
def _difference(call: Call) -> View:
    if not call.varies(0):
        return affine(call.view(1), -1, call.array(0))
    if call.varies(1):
        return added(call.view(), affine(call.view(1), -1))
    return affine(call.view(), bias=-call.array(1).astype(np.float64))


@reads("Mul", "broadcast")
def _product(call: Call) -> View:
    x, (factor,) = _with_constants(call)
    return affine(x, factor)


@reads("Div", "broadcast")
def _quotient(call: Call) -> View:
    divisor = call.array(1).astype(np.float64)
    return affine(call.view(), 1 / divisor)


@reads("Neg")
def _negative(call: Call) -> View:
    return affine(call.view(), -1)


@reads("Pow", "broadcast")
def _power(call: Call) -> View:
    if np.any(call.view().spread(call.array(1)) != 1):
        raise NotRead("a value that is computed at run time can be raised only to the power of 1")
    return call.view()


@reads("BatchNormalization", "epsilon momentum spatial is_test training_mode")
def _normalized(call: Call) -> View:
    x, attributes = call.view(), call.attributes
    if attributes.get("training_mode") or any(call.node.output[1:]):
        raise NotRead("in training mode it mixes samples")
    gain, bias, mean, variance = (call.array(index).astype(np.float64) for index in range(1, 5))
    scale = gain / np.sqrt(variance + attributes.get("epsilon", 1e-5))
    shape = scale.shape + (1,) * (x.rank - 1 - scale.ndim)
    return affine(x, scale.reshape(shape), (bias - mean * scale).reshape(shape))


@reads("Relu Sigmoid")
def _activation(call: Call) -> View:
    return activated(call.view(), call.node.op_type, [])


@reads("Clip", "min max")
def _clip(call: Call) -> View:
    """An absent bound is the largest float, so infinities are clipped too. Codes are finite anyway."""
    x = call.view()
    most = np.finfo(FLOAT32).max if x.stored.dtype == FLOAT32 else np.inf
    return clipped(x, call.setting("min", 1, -most), call.setting("max", 2, most))


@reads("Min Max")
def _extreme(call: Call) -> View:
    x, constants = _with_constants(call)
    if call.node.op_type == "Max":
        return clipped(x, low=functools.reduce(np.maximum, constants, -np.inf))
    return clipped(x, high=functools.reduce(np.minimum, constants, np.inf))


@reads("Softmax", "axis")
def _softmax(call: Call) -> View:
    return softmax(call, call.view(), call.constants.opset, 1 if call.constants.opset < 13 else -1)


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
    if dtype == FLOAT32:
        return x.dequantized(1)
    if dtype.kind not in "iu" or not np.can_cast(x.dtype, dtype):
        raise NotRead(f"a cast from {x.dtype} to {dtype} is not supported")
    return x.then(steps.Pointwise(OutputStage(dtype=dtype)))
