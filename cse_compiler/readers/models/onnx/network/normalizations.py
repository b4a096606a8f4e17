"""Normalizations and softmaxes."""

import math
from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model import steps
from cse_compiler.readers.models.onnx.network.calls import Call, reads
from cse_compiler.readers.models.onnx.network.elementwise import affine
from cse_compiler.readers.models.onnx.network.views import View
from cse_compiler.readers.models.values import NotRead


def along(x: View, axis: int, step: steps.Step) -> View:
    """A step that works on the last axis, on this one of the sample."""
    return x.with_last(axis).real().then(step)


def _from_axis_on(x: View, axis: int, step: steps.Step) -> View:
    """All later axes count as one."""
    rows = x.reshaped((*x.shape[:axis], math.prod(x.shape[axis:])))
    return replace(along(rows, axis, step).reshaped(x.shape), merged=x.merged)


def softmax(call: Call, x: View, opset: int, default_axis: int = -1) -> View:
    step = steps.LogSoftmax() if call.node.op_type == "LogSoftmax" else steps.Softmax()
    axis = call.axis(x, call.attributes.get("axis", default_axis))
    return (along if opset >= 13 else _from_axis_on)(x, axis, step)


@reads("Softmax LogSoftmax", "axis")
def _softmax(call: Call) -> View:
    return softmax(call, call.view(), call.constants.opset, 1 if call.constants.opset < 13 else -1)


def _by_channel(x: View, scale: Array, bias: Array) -> View:
    shape = scale.shape + (1,) * (x.rank - 1 - scale.ndim)
    return affine(x, scale.reshape(shape), bias.reshape(shape))


@reads("BatchNormalization", "epsilon momentum spatial is_test training_mode")
def _batch_normalization(call: Call) -> View:
    if call.attributes.get("training_mode") or any(call.node.output[1:]):
        raise NotRead("in training mode it mixes samples")
    gain, bias, mean, variance = (call.array(index).astype(np.float64) for index in range(1, 5))
    scale = gain / np.sqrt(variance + call.attributes.get("epsilon", 1e-5))
    return _by_channel(call.view(), scale, bias - mean * scale)


@reads("LayerNormalization RMSNormalization SimplifiedLayerNormalization", "axis epsilon stash_type")
def _layer_normalization(call: Call) -> View:
    x, kind = call.view(), "layer" if call.node.op_type == "LayerNormalization" else "rms"
    step = steps.Normalize(kind, call.attributes.get("epsilon", 1e-5))
    y = _from_axis_on(x, call.axis(x, call.attributes.get("axis", -1)), step)
    return affine(y, call.array(1), call.array(2, 0))


@reads("InstanceNormalization", "epsilon")
def _instance_normalization(call: Call) -> View:
    x, step = call.view(), steps.Normalize("layer", call.attributes.get("epsilon", 1e-5))
    return _by_channel(_from_axis_on(x, call.axis(x, 2), step), call.array(1), call.array(2))


@reads("LpNormalization", "axis p")
def _lp_normalization(call: Call) -> View:
    x, step = call.view(), steps.Normalize(f"l{call.attributes.get('p', 2)}")
    return along(x, call.axis(x, call.attributes.get("axis", -1)), step)
