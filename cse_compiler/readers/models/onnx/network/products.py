"""Matrix products and convolutions, in their float, fused, QLinear and Integer forms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, is_whole
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model import steps
from cse_compiler.model.numbers import holds
from cse_compiler.readers.models.onnx.network.activations import activated
from cse_compiler.readers.models.onnx.network.calls import Call, reads
from cse_compiler.readers.models.onnx.network.elementwise import added, affine
from cse_compiler.readers.models.onnx.network.quantizers import (
    dequantized,
    is_quantized_dynamically,
    note_dynamic,
)
from cse_compiler.readers.models.onnx.network.views import MIXES_SAMPLES, View
from cse_compiler.readers.models.onnx.network.windows import (
    WINDOW_ATTRIBUTES,
    as_image,
    from_image,
    transposed_sides,
    window_of,
)
from cse_compiler.readers.models.onnx.nodes import MICROSOFT, kind_of
from cse_compiler.readers.models.onnx.products import PRODUCTS, Factor, weights_of
from cse_compiler.readers.models.sub_pixels import SubPixels
from cse_compiler.readers.models.values import CodedArray, NotRead

_BIASES = {
    "QLinearConv": 8,
    "QGemm": 6,
    "MatMulIntegerToFloat": 6,
    "MatMulNBits": 5,
    "DynamicQuantizeMatMul": 4,
}
_BIASES |= dict.fromkeys(("Gemm", "FusedGemm", "Conv", "FusedConv"), 2)
_OUTPUT_SCALES = {"QLinearMatMul": 6, "QLinearConv": 6, "QGemm": 7}  # the zero point follows
_X_OF_CONVOLUTION = {"ConvInteger": Factor(0, zero_point=2), "QLinearConv": Factor(0, 1, 2)}
_INTEGER_RESULTS = ("MatMulInteger", "MatMulInteger16", "ConvInteger")
_FUSED = "activation activation_params activation_alpha activation_beta activation_gamma"


@dataclass(frozen=True)
class _Weights:
    matrix: Any  # whole numbers in int64 where the file has them, else float32
    scale: Array  # of each row

    @classmethod
    def of(cls, rows: CodedArray) -> "_Weights":
        matrix, scale = rows.real(), np.ones(len(rows.codes), np.float32)
        if rows.scale is not None and rows.zero_point is not None and np.all(rows.scale == rows.scale[:, :1]):
            matrix, scale = rows.codes.astype(np.float64) - rows.zero_point, rows.scale[:, 0]
        whole = is_whole(matrix) and np.abs(matrix.astype(np.float64)).max() < 2**24
        return cls(matrix.astype(np.int64 if whole else np.float32), scale.astype(np.float32))


def _x_of(call: Call, factor: Factor) -> View:
    x = call.view(factor.weights)
    is_dynamic = is_quantized_dynamically(call, factor.weights)
    if is_dynamic or (x.dtype.kind == "f" and factor.scale is None and factor.zero_point is None):
        return x
    if factor.scale is None and call.node.op_type not in _INTEGER_RESULTS:
        raise NotRead(f"it is not supported for {x.dtype}")
    return dequantized(x, call.number(factor.scale, 1), call.number(factor.zero_point, 0))


def _layer(call: Call, x: View, weights: _Weights, bias: Any, window: steps.Window | None = None) -> View:
    """On the tensor's last axis. `bias` is one number, or one for each row."""
    kind, matrix = call.node.op_type, weights.matrix
    at = _OUTPUT_SCALES.get(kind)
    pad_fits = x.scale is not None and (not window or not window.is_padded or holds(x.stored.dtype, x.zero))
    if pad_fits and matrix.dtype.kind == "i" and x.stored.dtype.itemsize <= 2:
        whole_bias = (np.int64(bias) if at else 0) - x.zero * matrix.sum(axis=1)
        reach = abs(matrix).sum(axis=1) * max(map(abs, x.model.range(x.tensor))) + np.abs(whole_bias)
        if reach.max() < 2**31:
            stage, known = _integer_stage(call, np.float32(x.scale) * weights.scale, bias)
            stage = replace(stage, bias=whole_bias if whole_bias.any() else None)
            pad_value = x.zero if window and window.is_padded else 0
            return replace(x.then(steps.Layer(matrix, stage, window, pad_value), **known), scale=None, zero=0)
    if at or (kind in _INTEGER_RESULTS and x.stored.dtype.kind != "f"):
        raise NotRead("its sums may not fit in 32 bits")
    scale = weights.scale if np.any(weights.scale != 1) else None
    stage = OutputStage(scale, np.asarray(bias, np.float32) if np.any(bias) else None)
    return x.real().then(steps.Layer(matrix.astype(np.float32), stage, window))


def _integer_stage(call: Call, factor: Array, bias: Any) -> tuple[OutputStage, dict[str, Any]]:
    """What follows a sum of integers, and the scale and zero point of its result where it has them."""
    if call.node.op_type in _INTEGER_RESULTS:
        return OutputStage(), {}
    at = _OUTPUT_SCALES.get(call.node.op_type)
    if at is None or not call.has(at):
        addend = np.asarray(bias, np.float32) if at is None and np.any(bias) else None
        return OutputStage(factor=factor, addend=addend, dtype=np.dtype(np.float32)), {}
    scale, zero = call.number(at), call.number(at + 1)
    limits = np.iinfo(zero.dtype)
    offset, low, high = map(np.array, (int(zero), limits.min, limits.max))
    stage = OutputStage(factor=factor / scale, rounding="half-even", offset=offset, low=low, high=high)
    return replace(stage, dtype=zero.dtype), {"scale": float(scale), "zero_point": int(zero)}


def _with_quantization(call: Call, rows: CodedArray, factor: Factor) -> CodedArray:
    if factor.scale is None and factor.zero_point is None:
        return rows
    scale, zero = call.array(factor.scale, np.float32(1)), call.array(factor.zero_point, 0)
    return rows.quantized(np.reshape(scale, (-1, 1)), np.reshape(zero, (-1, 1)))


def _with_activation(call: Call, y: View) -> View:
    attributes = call.attributes
    named = [attributes[key] for key in _FUSED.split()[2:] if key in attributes]
    return activated(y, attributes.get("activation", ""), attributes.get("activation_params", named))


@reads("MatMul Gemm MatMulInteger QLinearMatMul", "alpha beta broadcast transA transB")
@reads(
    "FusedGemm QGemm MatMulIntegerToFloat MatMulInteger16 DynamicQuantizeMatMul",
    f"alpha beta transA transB {_FUSED}",
    (MICROSOFT,),
)
@reads("FusedMatMul TransposeMatMul", "alpha transA transB transBatchA transBatchB", (MICROSOFT,))
@reads("MatMulNBits", "K N accuracy_level bits block_size weight_prepacked", (MICROSOFT,))
def _matrix_product(call: Call) -> View:
    kind, (of_weights, of_x) = call.node.op_type, (*PRODUCTS[kind_of(call.node)], Factor(0))[:2]
    if kind == "DynamicQuantizeMatMul":
        note_dynamic()
    if on_left := call.varies(of_weights.weights):
        of_weights, of_x = of_x, of_weights
    if call.varies(of_weights.weights):
        raise NotRead("neither of its factors is a constant")
    x, stored = _x_of(call, of_x), call.constant(of_weights.weights)
    turned = bool(call.attributes.get("transB" if on_left else "transA"))
    axis = call.axis(x, -2 if on_left != turned and x.rank > 1 else -1)
    if x.rank == 2 and on_left and not (x.merged and call.batches == (1,)):
        raise NotRead(MIXES_SAMPLES)
    if kind != "MatMulNBits" and stored.codes.ndim > max(x.rank, 2):
        raise NotRead("its constant has more axes than its input")
    rows = weights_of(call.node, of_weights, call.constants, rescaled=False)
    bias = call.array(_BIASES.get(kind), np.zeros((), np.float32))
    bias = bias * call.attributes["beta"] if "beta" in call.attributes else bias
    for_rows = not on_left and bias.size == (bias.shape or [1])[-1]
    if kind == "QGemm" and not for_rows:
        raise NotRead("its bias is not one number for each output")
    y = _layer(call, x.with_last(axis), _Weights.of(rows), bias.ravel() if for_rows else 0)
    y = replace(y, shape=(*x.shape[:axis], len(rows.codes), *x.shape[axis + 1 :]))
    if turned:
        y = y.transposed([*range(len(y.shape) - 2), len(y.shape) - 1, len(y.shape) - 2])
    if stored.codes.ndim == 1:
        y = y.without([axis])
    return _with_activation(call, y if for_rows else affine(y, bias=bias))


@reads("Conv ConvInteger QLinearConv", f"{WINDOW_ATTRIBUTES} group")
@reads("FusedConv QLinearConv", f"{WINDOW_ATTRIBUTES} group {_FUSED}", (MICROSOFT,))
def _convolution(call: Call) -> View:
    kind, (factor,) = call.node.op_type, PRODUCTS[kind_of(call.node)]
    stored, groups = call.constant(factor.weights), call.attributes.get("group", 1)
    x = as_image(_x_of(call, _X_OF_CONVOLUTION.get(kind, Factor(0))))
    outputs, width, *size = stored.codes.shape
    if width * groups != x.shape[0] or outputs % groups or call.attributes.get("kernel_shape", size) != size:
        raise NotRead(f"its weights of shape {stored.codes.shape} in {groups} groups do not suit {x.shape}")
    window = window_of(call, x, size)
    rows = stored.rearranged(lambda part: np.moveaxis(part, 1, -1).reshape(outputs, -1))
    weights = _Weights.of(_with_quantization(call, rows, factor))
    matrix = steps.Layer.over_patches(weights.matrix, window.taps, groups)
    y = from_image(_layer(call, x, replace(weights, matrix=matrix), call.array(_BIASES.get(kind), 0), window))
    if kind == "FusedConv" and call.has(3):
        y = added(y, call.view(3)) if call.varies(3) else affine(y, bias=call.array(3))
    return _with_activation(call, y)


@reads("ConvTranspose", f"{WINDOW_ATTRIBUTES} group output_padding output_shape")
def _transposed_convolution(call: Call) -> View:
    x, stored, groups = as_image(call.view()), call.constant(1), call.attributes.get("group", 1)
    channels, width, *size = stored.codes.shape
    if channels != x.shape[0] or channels % groups or call.attributes.get("kernel_shape", size) != size:
        raise NotRead(f"its weights of shape {stored.codes.shape} in {groups} groups do not suit {x.shape}")
    window, outputs = window_of(call, x, size), groups * width
    weights = _Weights.of(
        stored.rearranged(
            lambda part: np.moveaxis(part.reshape(groups, -1, width, window.taps), 1, -1).reshape(outputs, -1)
        )
    )
    spans = [(side - 1) * gap + 1 for side, gap in zip(window.size, window.dilation, strict=True)]
    filters = np.zeros((outputs, *spans, channels), weights.matrix.dtype)
    taps = filters[:, :: window.dilation[0], :: window.dilation[1]]
    taps[:] = steps.Layer.over_patches(weights.matrix, window.taps, groups).toarray().reshape(taps.shape)
    cut, sides = transposed_sides(call, x, window, spans)
    parts = SubPixels(spans, window.strides, cut, x.stored.shape[:2], sides)
    bias = np.tile(np.broadcast_to(call.array(2, 0), outputs), parts.count)
    y = _layer(
        call, x, _Weights(parts.matrix(filters), np.tile(weights.scale, parts.count)), bias, parts.window
    )
    for move in parts.moves(y.stored.shape):
        y = y.then(move)
    return from_image(y)


def dense(call: Call, weights: Array, bias: Array) -> View:
    """On the last axis of the first input."""
    x = call.view()
    x = x if x.dtype.kind == "f" else x.dequantized(1)
    y = _layer(call, x.with_last(call.axis(x, -1)), _Weights.of(CodedArray(weights)), bias)
    return replace(y, shape=(*x.shape[:-1], len(weights)))
