"""The quantizers of ONNX and QONNX, applied to constants."""

from collections.abc import Callable
from typing import Any

import numpy as np
import onnx

from cse_compiler.base.arrays import Array, narrowest
from cse_compiler.readers.models.onnx.elements import cast, integer_range, type_of
from cse_compiler.readers.models.onnx.nodes import MICROSOFT, QONNX
from cse_compiler.readers.models.values import CodedArray, NotRead

Attributes = dict[str, Any]

_ROUNDINGS: dict[str, Callable[[Array], Array]] = {
    "ROUND": np.rint,
    "HALF_EVEN": np.rint,
    "CEIL": np.ceil,
    "FLOOR": np.floor,
    "DOWN": np.trunc,
    "ROUND_TO_ZERO": np.trunc,
    "UP": lambda values: np.sign(values) * np.ceil(np.abs(values)),
    "HALF_UP": lambda values: np.sign(values) * np.floor(np.abs(values) + 0.5),
    "HALF_DOWN": lambda values: np.sign(values) * np.ceil(np.abs(values) - 0.5),
}


def spread_parameter(parameter: CodedArray | None, shape: tuple[int, ...], attributes: Attributes) -> Array:
    """A scale or zero point for the tensor, an axis or blocks, so that it broadcasts against `shape`."""
    values = np.zeros((), np.int64) if parameter is None else parameter.real()
    if values.size == 1:
        return values.reshape(())
    axis, block = attributes.get("axis", 1) % len(shape), attributes.get("block_size", 0)
    if block > 0 and values.ndim == len(shape):
        return np.asarray(values.take(np.arange(shape[axis]) // block, axis))
    return values.reshape([side if one == axis else 1 for one, side in enumerate(shape)])


def _dequantize_linear(
    attributes: Attributes, source: CodedArray, scale: CodedArray, zero_point: CodedArray | None = None
) -> CodedArray:
    codes = source.real()
    step, zero = (spread_parameter(part, codes.shape, attributes) for part in (scale, zero_point))
    if codes.itemsize > 1:  # float16 does not hold such codes
        step = step.astype(np.result_type(step, np.float32))
    return CodedArray(codes).quantized(step, zero)


def _quantize_linear(
    attributes: Attributes, source: CodedArray, scale: CodedArray, zero_point: CodedArray | None = None
) -> CodedArray:
    if attributes.get("precision", 0) not in (0, onnx.TensorProto.FLOAT):
        raise NotRead("a QuantizeLinear that sets the precision of its division is not read")
    values = source.real().astype(np.float32)
    step, zero = (spread_parameter(part, values.shape, attributes) for part in (scale, zero_point))
    target = type_of(zero_point) if zero_point else attributes.get("output_dtype") or onnx.TensorProto.UINT8
    if bounds := integer_range(target):
        return cast(np.asarray(np.clip(np.rint(values / step) + zero, *bounds)), target)
    return cast(np.asarray(values / step + zero), target, attributes.get("saturate", 1))


def _rounded(levels: Array, attributes: Attributes, default: bytes) -> Array:
    mode = attributes.get("rounding_mode", default).decode().upper()
    if mode not in _ROUNDINGS:
        raise NotRead(f"its quantizer rounds by the unknown mode {mode!r}")
    return _ROUNDINGS[mode](levels)


def _clipped(levels: Array, attributes: Attributes, bits: Array) -> Array:
    narrow, span = attributes.get("narrow", 0), 2.0 ** bits.astype(np.float64)
    low, high = (narrow - span / 2, span / 2 - 1) if attributes.get("signed", 1) else (0, span - 1 - narrow)
    return np.asarray(np.clip(levels, low, high), levels.dtype)  # ties are judged in the weights' own type


def _coded(codes: Array, scale: Array, zero_point: Any) -> CodedArray:
    codes = narrowest(np.append(codes, -1))[:-1].reshape(codes.shape)  # always a signed type
    return CodedArray(codes).quantized(scale, narrowest(np.asarray(zero_point)))


def _quant(attributes: Attributes, *inputs: CodedArray) -> CodedArray:
    values, scale, zero_point, bits = (one.real() for one in inputs)
    levels = values / scale + zero_point
    codes = _rounded(_clipped(levels, attributes, bits), attributes, b"ROUND")
    if attributes.get("signed", 1):
        codes = np.where(bits == 1, np.where(levels >= 0, 1, -1), codes)
    return _coded(codes, scale, zero_point)


def _bipolar_quant(attributes: Attributes, source: CodedArray, scale: CodedArray) -> CodedArray:
    return _coded(np.where(source.real() >= 0, 1, -1), scale.real(), 0)


def _trunc(attributes: Attributes, *inputs: CodedArray) -> CodedArray:
    values, scale, zero_point, bits_in, *rest = (one.real() for one in inputs)
    levels = np.rint(values / scale + zero_point)
    if len(rest) == 1:  # version 1 drops bits, and keeps the scale
        return _coded(_rounded(levels / 2.0 ** (bits_in - rest[0]), attributes, b"FLOOR"), scale, zero_point)
    scale_out, bits_out = rest
    step = 2 ** np.rint(np.log2(scale_out / scale))
    codes = _rounded(_clipped(levels / step, attributes, bits_out), attributes, b"FLOOR")
    return _coded(codes, scale_out, zero_point / step)


_LINEAR: dict[str, Callable[..., CodedArray]] = {
    "QuantizeLinear": _quantize_linear,
    "DequantizeLinear": _dequantize_linear,
}
_QONNX: dict[str, Callable[..., CodedArray]] = {
    "Quant": _quant,
    "IntQuant": _quant,
    "BipolarQuant": _bipolar_quant,
    "Trunc": _trunc,
}
QUANTIZERS = {
    (domain, name): rule
    for other_domain, rules in ((MICROSOFT, _LINEAR), (QONNX, _QONNX))
    for domain in ("", other_domain)
    for name, rule in rules.items()
}
