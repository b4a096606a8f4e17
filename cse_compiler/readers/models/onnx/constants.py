"""Follows an ONNX value back to constants, keeping integer codes apart from scales and zero points."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import onnx
from onnx.reference import ReferenceEvaluator

from cse_compiler.arrays import Array, narrowest
from cse_compiler.readers.limits import check_claim

_REARRANGING = ("Identity", "Transpose", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Slice")
_ARITHMETIC = (
    "Constant",
    "Cast",
    "Clip",
    "Concat",
    "Add",
    "Sub",
    "Mul",
    "Div",
    "Neg",
    "Sign",
    "Round",
    "QuantizeLinear",
)
_QUANTIZERS = ("Quant", "IntQuant", "BipolarQuant")  # QONNX's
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
_LONGEST_CHAIN = 64


class NotConstant(Exception):
    """The message says where the trail ends."""


@dataclass(frozen=True)
class Constant:
    codes: Array
    names: tuple[str, ...]  # from the stored tensor to the value itself
    scale: Array | None = None  # these two have the shape of `codes`
    zero_point: Array | None = None

    def rearranged(self, how: Callable[[Array], Array]) -> "Constant":
        codes, scale, zero_point = (
            None if part is None else how(part) for part in (self.codes, self.scale, self.zero_point)
        )
        assert codes is not None
        return Constant(codes, self.names, scale, zero_point)

    def quantized(self, scale: Any, zero_point: Any) -> "Constant":
        shape = self.codes.shape
        return replace(
            self, scale=np.broadcast_to(scale, shape), zero_point=np.broadcast_to(zero_point, shape)
        )

    def real(self) -> Array:
        if self.scale is None or self.zero_point is None:
            return self.codes
        values: Array = (self.codes.astype(np.float64) - self.zero_point).astype(
            self.scale.dtype
        ) * self.scale
        return values


def attributes_of(node: Any) -> dict[str, Any]:
    return {attribute.name: onnx.helper.get_attribute_value(attribute) for attribute in node.attribute}


class Constants:
    """The constants of one graph and of the graphs around it."""

    def __init__(self, graph: Any, opset: int, folder: str, outer: "Constants | None" = None) -> None:
        self.opset, self.folder, self._outer = opset, folder, outer
        self._stored = {tensor.name: tensor for tensor in graph.initializer}
        self._makers = {output: node for node in graph.node for output in node.output}
        self._known: dict[str, Constant] = {}

    def get(self, name: str, depth: int = 0) -> Constant:
        if name not in self._known:
            if name in self._stored:
                check_claim(self._stored[name].dims, 1)
                self._known[name] = Constant(
                    onnx.numpy_helper.to_array(self._stored[name], self.folder), (name,)
                )
            elif name in self._makers and depth < _LONGEST_CHAIN:
                made = self._make(self._makers[name], depth + 1)
                self._known[name] = replace(made, names=(*made.names, name))
            elif self._outer is not None:
                return self._outer.get(name, depth)
            else:
                raise NotConstant("its weights are computed at run time")
        return self._known[name]

    def _make(self, node: Any, depth: int) -> Constant:
        kind = node.op_type
        if kind not in (*_REARRANGING, *_ARITHMETIC, *_QUANTIZERS, "DequantizeLinear"):
            raise NotConstant(f"its weights come from a {kind} node, not from a constant")
        inputs = {name: self.get(name, depth) for name in node.input if name}
        values = {name: constant.real() for name, constant in inputs.items()}
        first = inputs[node.input[0]] if inputs else None
        if first is None or kind in _ARITHMETIC:
            if kind in ("Add", "Sub", "Mul", "Div"):
                check_claim(np.broadcast_shapes(*(value.shape for value in values.values())), 8)
            return Constant(self._evaluate(node, values), first.names if first else ())
        if kind in _REARRANGING:
            return first.rearranged(lambda part: self._evaluate(node, values | {node.input[0]: part}))
        parameters = [plain(values[name]) for name in node.input[1:] if name]
        if kind == "DequantizeLinear":
            return _dequantized(replace(first, codes=plain(first.codes)), attributes_of(node), *parameters)
        return _quantized(replace(first, codes=first.real()), attributes_of(node), *parameters)

    def _evaluate(self, node: Any, values: dict[str, Array]) -> Array:
        outputs: Any = ReferenceEvaluator(node, opsets={"": self.opset}).run(None, values)
        return np.asarray(outputs[0])


def plain(array: Array) -> Array:
    """bfloat16, 4-bit and 8-bit floats and integers in a type that numpy has itself."""
    if array.dtype.type.__module__ == "numpy" and array.dtype.names is None:
        return array
    return array.astype(np.int8 if "int" in array.dtype.name else np.float32)


def _dequantized(source: Constant, attributes: dict[str, Any], scale: Array, zero_point: Any = 0) -> Constant:
    shape = source.codes.shape
    axis, block = attributes.get("axis", 1), attributes.get("block_size", 0)

    def spread(values: Array) -> Array:
        if values.size == 1:
            return values.reshape(())
        if block:
            return np.asarray(values.take(np.arange(shape[axis]) // block, axis))
        return values.reshape([-1 if one == axis % len(shape) else 1 for one in range(len(shape))])

    return source.quantized(spread(scale), spread(np.asarray(zero_point)))


def _quantized(
    source: Constant, attributes: dict[str, Any], scale: Array, zero_point: Any = 0, bits: Any = None
) -> Constant:
    signed, narrow = attributes.get("signed", 1), attributes.get("narrow", 0)
    levels = source.codes / scale + zero_point if bits is not None else source.codes
    if bits is None or (signed and np.all(bits == 1)):
        codes = np.where(levels >= 0, 1, -1)
    else:
        mode = attributes.get("rounding_mode", b"ROUND").decode().upper()
        if mode not in _ROUNDINGS:
            raise NotConstant(f"its quantizer rounds by the unknown mode {mode!r}")
        span = 2.0 ** np.asarray(bits, np.float64)
        low, high = (narrow - span / 2, span / 2 - 1) if signed else (0, span - 1 - narrow)
        codes = _ROUNDINGS[mode](np.clip(levels, low, high))
    codes = narrowest(np.append(codes, -1))[:-1].reshape(codes.shape)  # always a signed type
    return replace(source, codes=codes).quantized(scale, narrowest(np.asarray(zero_point)))
