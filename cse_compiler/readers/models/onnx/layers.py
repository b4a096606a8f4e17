"""ONNX and QONNX models: lists every layer, with its matrix or with the reason that it has none."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import onnx

from cse_compiler.base.errors import CompileError
from cse_compiler.readers.file import File
from cse_compiler.readers.models.onnx.constants import ConstantScope
from cse_compiler.readers.models.onnx.folding import FOLDED
from cse_compiler.readers.models.onnx.nodes import input_of, kind_of, subgraphs_of, title_of
from cse_compiler.readers.models.onnx.products import PRODUCTS, weights_of
from cse_compiler.readers.models.onnx.unread import unread_weights
from cse_compiler.readers.models.values import NotRead, as_not_read
from cse_compiler.readers.tensor import Tensor, compact

_FIRST_IR_WITH_OPSETS = 3


def read(file: File) -> list[Tensor]:
    return list(_layers(constants_of(file)))


def constants_of(file: File) -> ConstantScope:
    model = onnx.load_model_from_string(file.content)
    if not model.HasField("graph") or not (
        model.opset_import or 0 < model.ir_version < _FIRST_IR_WITH_OPSETS
    ):
        raise CompileError("this is no complete ONNX model; it may be truncated")
    return ConstantScope.of(model, str(file.path.parent))


def _layers(constants: ConstantScope) -> Iterator[Tensor]:
    for node in constants.graph.node:
        if kind_of(node) in PRODUCTS:
            yield _product(node, constants)
        elif kind_of(node) not in FOLDED and constants.function_of(node):
            try:
                yield from _layers(constants.called_by(node))
            except NotRead as reason:
                yield _tensor(node, "", constants, problem=str(reason))
        else:
            for name, problem in unread_weights(node, constants):
                yield _tensor(node, name, constants, problem=problem)
        for subgraph in subgraphs_of(node):
            yield from _layers(constants.inside(subgraph))


def _product(node: Any, constants: ConstantScope) -> Tensor:
    factors = PRODUCTS[kind_of(node)]
    factor = next((one for one in factors if constants.is_constant(input_of(node, one.weights))), factors[0])
    name = input_of(node, factor.weights)
    try:
        with as_not_read(f"its {title_of(node)} node"):
            weights = weights_of(node, factor, constants)
    except NotRead as reason:
        return _tensor(node, name, constants, problem=str(reason))
    scale, zero_point = (
        None if part is None else compact(part) for part in (weights.scale, weights.zero_point)
    )
    codes = np.array(weights.codes, order="C")
    return _tensor(node, name, constants, codes=codes, scale=scale, zero_point=zero_point)


def _tensor(node: Any, value: str, constants: ConstantScope, **parts: Any) -> Tensor:
    name, *later_names = constants.names(value)
    aliases = tuple(filter(None, (*later_names, node.name)))
    return Tensor(name or node.name or node.op_type, operator=node.op_type, aliases=aliases, **parts)
