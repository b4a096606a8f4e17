"""The quantizers of ONNX and QONNX at run time, and ONNX Runtime's operators between two of them."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import onnx

from cse_compiler.base.arrays import DType, is_whole
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model import steps
from cse_compiler.model.numbers import holds
from cse_compiler.readers.models.onnx.elements import integer_range, type_of
from cse_compiler.readers.models.onnx.network.activations import activated
from cse_compiler.readers.models.onnx.network.calls import Call, NodeOutput, reads
from cse_compiler.readers.models.onnx.network.elementwise import added, affine, combined
from cse_compiler.readers.models.onnx.network.normalizations import softmax
from cse_compiler.readers.models.onnx.network.parts import joined
from cse_compiler.readers.models.onnx.network.pools import POOL_ATTRIBUTES, pool, reduced, with_exact_ties
from cse_compiler.readers.models.onnx.network.views import View
from cse_compiler.readers.models.onnx.nodes import MICROSOFT, QONNX
from cse_compiler.readers.models.onnx.quantizers import spread_parameter
from cse_compiler.readers.models.values import CodedArray, NotRead

_DYNAMIC_READERS = ("MatMulInteger", "ConvInteger", "MatMulIntegerToFloat")
_FLOAT = onnx.TensorProto.FLOAT
_ROUNDINGS = {
    "ROUND": "half-even",
    "HALF_EVEN": "half-even",
    "CEIL": "ceil",
    "FLOOR": "floor",
    "DOWN": "toward-zero",
    "ROUND_TO_ZERO": "toward-zero",
    "UP": "away",
    "HALF_UP": "half-away",
    "HALF_DOWN": "half-toward-zero",
}


def dequantized(x: View, scale: Any, zero: Any) -> View:
    """Also notes them on the tensor, for the header."""
    if x.dtype.kind == "f":
        raise NotRead("it takes integers, and is given floats")
    y = x.dequantized(scale, zero)
    if y.scale is not None and x.tensor in x.model.input_names:
        x.model.nx.nodes[x.tensor].update(scale=y.scale, zero_point=y.zero)
    return y


def _type_for(low: int, high: int) -> DType:
    """uint8 comes first, since processors multiply it fastest."""
    types = map(np.dtype, ("uint8", "int8", "int16", "uint16"))
    return next((dtype for dtype in types if holds(dtype, [low, high])), np.dtype(np.int32))


def _quantized(x: View, scale: Any, zero: Any, element_type: int) -> View:
    if not (ends := integer_range(element_type)):
        raise NotRead(f"it quantizes to {onnx.TensorProto.DataType.Name(element_type)}, which is no integer")
    scale, zero, dtype = x.spread(scale), x.spread(zero), _type_for(*ends)
    same_codes = x.stored.dtype == dtype and ends == (np.iinfo(dtype).min, np.iinfo(dtype).max)
    if same_codes and x.scale is not None and np.all(scale == x.scale) and np.all(zero == x.zero):
        x.model.nx.nodes[x.tensor].update(scale=x.scale, zero_point=x.zero)
        return replace(x, scale=None, zero=0)
    known = {} if scale.ndim or zero.ndim else {"scale": float(scale), "zero_point": int(zero)}
    x, scale = with_exact_ties(x, scale)
    return x.real().then(steps.Quantize(scale, zero, *ends, dtype=dtype), **known)


def _scale_and_zero(call: Call) -> list[Any]:
    shape = call.view().file_shape(call.batches[0])
    if type_of(call.constant(1)) != _FLOAT or call.attributes.get("precision", 0) not in (0, _FLOAT):
        raise NotRead("it is supported only in float32")
    given = (call.constant(index) if call.has(index) else None for index in (1, 2))
    return [spread_parameter(constant, shape, call.attributes) for constant in given]


@reads("QuantizeLinear", "axis block_size output_dtype precision saturate", ("", MICROSOFT))
def _quantize_linear(call: Call) -> View:
    unstated = call.attributes.get("output_dtype") or onnx.TensorProto.UINT8
    scale, zero = _scale_and_zero(call)
    return _quantized(call.view(), scale, zero, type_of(call.constant(2)) if call.has(2) else unstated)


@reads("DequantizeLinear", "axis block_size output_dtype", ("", MICROSOFT))
def _dequantize_linear(call: Call) -> View:
    if call.attributes.get("output_dtype", 0) not in (0, _FLOAT):
        raise NotRead("it is supported only in float32")
    return dequantized(call.view(), *_scale_and_zero(call))


def note_dynamic() -> None:
    warnings.warn(
        "layers with dynamic quantization are computed in float32; ONNX Runtime rounds their inputs to "
        "8 bits, so its results differ a little",
        stacklevel=1,
    )


@reads("DynamicQuantizeLinear")
def _dynamic_quantize_linear(call: Call) -> list[NodeOutput]:
    """x stays as it is, with a scale of 1. Only a product that is then scaled back comes out the same."""
    readers = call.constants.users[call.node.output[0]]
    if not readers or any(one.op_type not in _DYNAMIC_READERS for one in readers):
        raise NotRead(f"it is supported only before {', '.join(_DYNAMIC_READERS)}")
    note_dynamic()
    numbers = np.ones((), np.float32), np.zeros((), np.uint8)
    return [call.view().real(), *((CodedArray(number),) * len(call.batches) for number in numbers)]


def is_quantized_dynamically(call: Call, index: int) -> bool:
    maker = call.constants.makers.get(call.node.input[index])
    return maker is not None and maker.op_type == "DynamicQuantizeLinear"


@reads("QLinearConcat", "axis", (MICROSOFT,))
def _quantized_concatenation(call: Call) -> View:
    places, element_type = range(2, len(call.node.input), 3), type_of(call.constant(1))
    parts = [dequantized(call.view(at), call.number(at + 1), call.number(at + 2)) for at in places]
    return joined(call, [_quantized(part, call.number(0), call.number(1), element_type) for part in parts])


@reads("QLinearAdd QLinearMul QLinearSigmoid QLinearGlobalAveragePool", "channels_last", (MICROSOFT,))
@reads("QLinearLeakyRelu", "alpha", (MICROSOFT,))
@reads("QLinearAveragePool", f"{POOL_ATTRIBUTES} channels_last", (MICROSOFT,))
@reads("QLinearSoftmax", "axis opset", (MICROSOFT,))
def _between_quantizers(call: Call) -> View:
    def operand(at: int) -> Any:
        scale, zero = call.number(at + 1), call.number(at + 2, 0)
        if call.varies(at):
            return dequantized(call.view(at), scale, zero)
        return (call.array(at).astype(np.float32) - zero) * scale

    if call.attributes.get("channels_last"):
        raise NotRead("its attribute 'channels_last' is not read")
    kind, x, at = call.node.op_type.removeprefix("QLinear"), operand(0), 3
    if kind in ("Add", "Mul"):
        (x, other), at = (x, operand(3)) if call.varies(0) else (operand(3), x), 6
        if isinstance(other, View):
            y = added(x, other) if kind == "Add" else combined(steps.Multiply(), x, other)
        else:
            y = affine(x, bias=other) if kind == "Add" else affine(x, other)
    elif kind == "Softmax":
        levels = 1 / call.number(at)  # of which ONNX Runtime takes the whole part
        y = affine(softmax(call, x, call.attributes["opset"]), np.floor(levels) / levels)
    elif kind in ("Sigmoid", "LeakyRelu"):
        y = activated(x, kind, [*call.attributes.values()])
    else:
        y = pool(call, x) if kind == "AveragePool" else reduced(call, x, range(2, x.rank))
    element_type = onnx.helper.np_dtype_to_tensor_dtype(call.view(0 if call.varies(0) else 3).dtype)
    return _quantized(y, call.number(at), call.number(at + 1, 0), element_type)


def _levels(call: Call, x: View, scale: Any, zero: Any, ends: tuple[int, int], rounding: str) -> View:
    """round(clip(x / scale + zero)). Unlike ONNX, QONNX adds the zero point before it rounds."""
    if (mode := call.attributes.get("rounding_mode", rounding).upper()) not in _ROUNDINGS:
        raise NotRead(f"it rounds by the unknown mode {mode!r}")
    if np.any(zero):
        x, scale = affine(x, 1 / np.float64(scale), zero), 1
    x, scale = with_exact_ties(x, x.spread(scale))
    return x.real().then(steps.Quantize(scale, 0, *ends, _ROUNDINGS[mode], _type_for(*ends)))


def _ends(call: Call, bits: Any, narrow: int) -> tuple[int, int]:
    if bits % 1 or not 1 <= bits <= 22:
        raise NotRead(f"it quantizes to {bits:g} bits, and only 1 to 22 are supported")
    span, narrow = 2 ** int(bits), call.attributes.get("narrow", narrow)
    return (narrow - span // 2, span // 2 - 1) if call.attributes.get("signed", 1) else (0, span - 1 - narrow)


def _counted(x: View, thresholds: Any, step: int, offset: int) -> View:
    dtype = _type_for(*sorted((offset, offset + step * np.shape(thresholds)[-1])))
    stage = OutputStage(thresholds=thresholds, step=np.array(step), offset=np.array(offset), dtype=dtype)
    return x.real().then(steps.Pointwise(stage))


def _signs(x: View) -> View:
    return _counted(x, np.zeros(1, np.float32), 2, -1)


@reads("Quant IntQuant", "narrow rounding_mode signed", ("", QONNX))
def _quant(call: Call) -> View:
    x, scale, zero, bits = call.view(), call.array(1), call.array(2), call.number(3)
    if bits == 1 and call.attributes.get("signed", 1):
        return _signs(affine(x, np.sign(scale), zero * np.abs(scale))).dequantized(scale, zero)
    return _levels(call, x, scale, zero, _ends(call, bits, 0), "ROUND").dequantized(scale, zero)


@reads("BipolarQuant", "", ("", QONNX))
def _bipolar_quant(call: Call) -> View:
    return _signs(call.view()).dequantized(call.array(1))


@reads("Trunc", "narrow rounding_mode signed", ("", QONNX))
def _trunc(call: Call) -> View:
    x, scale, zero, widest = call.view(), call.array(1), call.array(2), (-(2**22), 2**22)
    if np.any(zero):
        x = affine(x, 1 / np.float64(scale), zero)
    whole = steps.Quantize(1 if np.any(zero) else x.spread(scale), 0, *widest, dtype=np.int32)
    levels = x.real().then(whole).dequantized(1)
    if not call.has(5):  # version 1 drops bits, keeps the scale and does not clip
        step = 2.0 ** (call.array(3) - call.array(4))
        return _levels(call, levels, step, 0, widest, "FLOOR").dequantized(scale, zero)
    step = 2 ** np.rint(np.log2(call.array(4) / scale))
    codes = _levels(call, levels, step, 0, _ends(call, call.number(5), 0), "FLOOR")
    return codes.dequantized(call.array(4), zero / step)


@reads("MultiThreshold", "data_layout out_bias out_dtype out_scale", ("", QONNX))
def _multi_threshold(call: Call) -> View:
    x, thresholds = call.view(), np.sort(call.array(1).astype(np.float32))
    scale, bias = call.attributes.get("out_scale", 1.0), call.attributes.get("out_bias", 0.0)
    layout = call.attributes.get("data_layout") or ("NWC" if x.rank == 3 else "NC")
    if len(thresholds) > 1:
        x = x.with_last(call.axis(x, layout.index("C") if "C" in layout else 1))
    x = x if x.dtype.kind == "f" else x.dequantized(1)
    if is_whole(np.array([scale, bias])):
        return _counted(x, thresholds, int(scale), int(bias)).dequantized(1)
    return affine(_counted(x, thresholds, 1, 0).dequantized(1), scale, bias)
