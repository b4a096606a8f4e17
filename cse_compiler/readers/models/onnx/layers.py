"""ONNX and QONNX models: finds the layers, and turns each so that rows are outputs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import onnx

from cse_compiler.errors import CompileError
from cse_compiler.readers.file import File
from cse_compiler.readers.models.onnx.constants import Constant, Constants, NotConstant, attributes_of, plain
from cse_compiler.readers.tensor import Tensor, as_rows, compact

# For the first and the second factor: the inputs that hold it, its scale and its zero point.
_PLAIN = (0, None, None), (1, None, None)
_INTEGER = (0, None, 2), (1, None, 3)
_LINEAR = (0, 1, 2), (3, 4, 5)
_PRODUCTS: dict[str, tuple[tuple[int, int | None, int | None], ...]] = {
    "MatMul": _PLAIN,
    "Gemm": _PLAIN,
    "Conv": _PLAIN,
    "MatMulInteger": _INTEGER,
    "ConvInteger": _INTEGER,
    "QLinearMatMul": _LINEAR,
    "QLinearConv": _LINEAR,
    "QGemm": _LINEAR,
}
_OTHER_LAYERS = {
    "ConvTranspose": "it is a transposed convolution",
    "DeformConv": "it is a deformable convolution",
    "Einsum": "Einsum is not read",
    "MatMulNBits": "MatMulNBits is not read",
    **dict.fromkeys(("LSTM", "GRU", "RNN"), "it is a recurrent layer"),
}


def read(file: File) -> list[Tensor]:
    path = file.path
    model = onnx.load(path, format="protobuf", load_external_data=False)
    opset = next((one.version for one in model.opset_import if one.domain in ("", "ai.onnx")), None)
    if not model.HasField("graph") or not model.opset_import:
        raise CompileError("this is no complete ONNX model; it may be truncated")
    return list(_layers(model.graph, Constants(model.graph, opset or 1, str(path.parent))))


def _layers(graph: Any, constants: Constants) -> Iterator[Tensor]:
    for node in graph.node:
        if node.op_type in _OTHER_LAYERS:
            yield Tensor(
                [*node.input, node.name][1], operator=node.op_type, problem=_OTHER_LAYERS[node.op_type]
            )
        elif node.op_type in _PRODUCTS:
            yield _layer(node, constants)
        for attribute in node.attribute:
            if attribute.HasField("g"):
                yield from _layers(
                    attribute.g, Constants(attribute.g, constants.opset, constants.folder, constants)
                )


def _layer(node: Any, constants: Constants) -> Tensor:
    problem = ""
    for side in (1,) if "Conv" in node.op_type else (1, 0):
        try:
            return _tensor(node, *_oriented(node, side, constants))
        except NotConstant as reason:
            problem = problem or str(reason)
    return Tensor(node.input[_PRODUCTS[node.op_type][1][0]], operator=node.op_type, problem=problem)


def _oriented(node: Any, side: int, constants: Constants) -> tuple[Constant, str]:
    """The constant factor as outputs × inputs, or the reason that it is none."""
    weights, scale, zero_point = (
        constants.get(node.input[index])
        if index is not None and node.input[index : index + 1] not in ([], [""])
        else None
        for index in _PRODUCTS[node.op_type][side]
    )
    assert weights is not None
    attributes, shape = attributes_of(node), weights.codes.shape
    if "Conv" in node.op_type:
        if attributes.get("group", 1) != 1:
            return weights, f"it is a depthwise or grouped convolution ({attributes['group']} groups)"
        weights = weights.rearranged(as_rows)
    elif np.prod(shape[:-2]) != 1:
        return weights, "it is a batch of different matrices"
    else:
        flip = len(shape) > 1 and bool(side) != bool(attributes.get("transB" if side else "transA", 0))
        weights = weights.rearranged(
            lambda part: part.reshape(-1, shape[-1]).T if flip else part.reshape(-1, shape[-1])
        )
    if scale is not None or zero_point is not None:
        weights = weights.quantized(
            np.float32(1) if scale is None else scale.codes.reshape(-1, 1),
            0 if zero_point is None else zero_point.codes.reshape(-1, 1),
        )
    if (alpha := attributes.get("alpha", 1.0)) != 1:
        weights = (
            replace(weights, codes=weights.codes * alpha)
            if weights.scale is None
            else replace(weights, scale=weights.scale * alpha)
        )
    return weights, ""


def _tensor(node: Any, weights: Constant, problem: str) -> Tensor:
    name, aliases = weights.names[0], (*weights.names[1:], node.name)
    if problem:
        return Tensor(name, operator=node.op_type, problem=problem, aliases=aliases)
    scale, zero_point = (
        None if part is None else compact(part) for part in (weights.scale, weights.zero_point)
    )
    return Tensor(
        name, np.array(plain(weights.codes), order="C"), scale, zero_point, node.op_type, aliases=aliases
    )
