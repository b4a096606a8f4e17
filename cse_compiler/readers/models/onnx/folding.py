"""Computes one node whose inputs are constants."""

import math
from typing import Any

import numpy as np
import onnx
from onnx.reference import ReferenceEvaluator

from cse_compiler.base.arrays import Array
from cse_compiler.readers.limits import check_claim
from cse_compiler.readers.models.onnx.elements import cast, decoded, type_of
from cse_compiler.readers.models.onnx.nodes import attributes_of, kind_of, title_of
from cse_compiler.readers.models.onnx.quantizers import QUANTIZERS
from cse_compiler.readers.models.values import CodedArray, NotRead

# These move the entries of their first input, so codes, scales and zero points can be moved alike.
_REARRANGING = ("Identity", "Transpose", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Slice", "Split")
_REPEATING = ("Gather", "Expand", "Tile")
_ELEMENTWISE = ("Add", "Sub", "Mul", "Div", "Pow", "Min", "Max", "Clip")
_UNARY = ("Neg", "Abs", "Sign", "Round", "Floor", "Ceil", "Sqrt", "Reciprocal")
_OTHERS = ("Constant", "Cast", "CastLike", "Concat", "Shape", "ConstantOfShape", "ReduceProd")
FOLDED = {
    *QUANTIZERS,
    *(("", name) for name in (*_REARRANGING, *_REPEATING, *_ELEMENTWISE, *_UNARY, *_OTHERS)),
}


def fold(node: Any, output: str, inputs: dict[str, CodedArray], opset: int, folder: str) -> CodedArray:
    """One output of a node whose kind is in FOLDED."""
    kind, attributes = node.op_type, attributes_of(node)
    if kind == "Constant":
        ((form, value),) = attributes.items()
        if form in ("value", "sparse_value"):
            return decoded(value, folder)
        return CodedArray(np.array(value, np.float32 if "float" in form else np.int64))
    if kind_of(node) in QUANTIZERS:
        return QUANTIZERS[kind_of(node)](attributes, *map(inputs.get, node.input))
    first = inputs[node.input[0]]
    if kind in ("Cast", "CastLike"):
        target = attributes["to"] if kind == "Cast" else type_of(inputs[node.input[1]])
        return cast(first.real(), target, attributes.get("saturate", 1))
    if kind in _ELEMENTWISE and "axis" in attributes:
        raise NotRead(f"{title_of(node)} along an axis, as before opset 7, is not read")
    moves = kind in (*_REARRANGING, *_REPEATING)
    values = {name: inputs[name].real() for name in node.input[moves:] if name}
    check_claim(_result_claim(kind, attributes, [inputs[name].codes for name in node.input if name]), 8)
    if moves:
        return first.rearranged(lambda part: _run(node, output, values | {node.input[0]: part}, opset))
    result = _run(node, output, values, opset)
    return cast(result, first.narrow_type) if first.narrow_type and kind != "Shape" else CodedArray(result)


def _result_claim(kind: str, attributes: dict[str, Any], inputs: list[Array]) -> tuple[int, ...]:
    """A shape of the result's size, for the operators whose result can outgrow their inputs."""
    shape = inputs[0].shape
    if kind in _ELEMENTWISE:
        return np.broadcast_shapes(*(one.shape for one in inputs))
    if kind == "Expand":
        return np.broadcast_shapes(shape, tuple(inputs[1]))
    if kind == "ConstantOfShape":
        return tuple(inputs[0])
    if kind == "Tile":
        return (*shape, *inputs[1])
    if kind == "Gather":
        return math.prod(shape) // max(1, shape[attributes.get("axis", 0)]), inputs[1].size
    return (sum(one.size for one in inputs),) if kind == "Concat" else ()


def _run(node: Any, output: str, values: dict[str, Array], opset: int) -> Array:
    first, attributes = values[node.input[0]], attributes_of(node)
    if node.op_type in ("Squeeze", "Unsqueeze") and "axes" in attributes:
        # onnx applies these axes one after another, which is wrong unless they are sorted and positive.
        change: Any = np.squeeze if node.op_type == "Squeeze" else np.expand_dims
        return np.asarray(change(first, tuple(attributes["axes"])))
    # Given a bare node, the evaluator would take the newest opset.
    graph = onnx.GraphProto(node=[node], output=[onnx.ValueInfoProto(name=output)])
    graph.node[0].domain = ""
    outputs: Any = ReferenceEvaluator(graph, opsets={"": opset}).run(None, values)
    return np.asarray(outputs[0])
