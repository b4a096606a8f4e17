"""Lists each operator that has weights: as a matrix, or with the reason why it is none."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import tflite

from cse_compiler.readers.file import File
from cse_compiler.readers.models.tflite import schema
from cse_compiler.readers.models.tflite.constants import SubgraphConstants
from cse_compiler.readers.models.tflite.schema import Flatbuffer, vector
from cse_compiler.readers.models.values import CodedArray, NotRead
from cse_compiler.readers.tensor import Tensor, as_rows, compact

_PRODUCTS = ("FULLY_CONNECTED", "CONV_2D", "BATCH_MATMUL")
_RECURRENT = [
    f"{way}{cell}"
    for way in ("", "UNIDIRECTIONAL_SEQUENCE_", "BIDIRECTIONAL_SEQUENCE_")
    for cell in ("LSTM", "RNN")
]
_OTHER_LAYERS = {
    "DEPTHWISE_CONV_2D": "a depthwise convolution filters each channel on its own",
    "CONV_3D": "3-D convolutions are not read",
    **dict.fromkeys(("TRANSPOSE_CONV", "CONV_3D_TRANSPOSE"), "it is a transposed convolution"),
    **dict.fromkeys((*_RECURRENT, "SVDF"), "it is a recurrent layer"),
    **dict.fromkeys(("STABLEHLO_DOT_GENERAL", "STABLEHLO_CONVOLUTION"), "StableHLO operators are not read"),
}
# These count as layers only where they are given a constant matrix.
_MAYBE_LAYERS = {
    **dict.fromkeys(
        ("EMBEDDING_LOOKUP", "EMBEDDING_LOOKUP_SPARSE", "HASHTABLE_LOOKUP", "GATHER", "STABLEHLO_GATHER"),
        "it is a table whose rows are looked up",
    ),
    **dict.fromkeys(
        ("CALL", "IF", "WHILE", "STABLEHLO_WHILE", "STABLEHLO_COMPOSITE", "ASSIGN_VARIABLE"),
        "it is passed to a subgraph or a variable, where it is not followed",
    ),
    **dict.fromkeys(("STABLEHLO_CUSTOM_CALL", "DELEGATE", "LSH_PROJECTION"), "its operator is not read"),
}
_QUANT_SPEC_SLOT = 5


def read(file: File) -> list[Tensor]:
    model = Flatbuffer(file.content)
    tensors: list[Tensor] = []
    for graph in model.subgraphs():
        constants = SubgraphConstants(model, graph)
        for operator in constants.operators:
            tensors += _layers(model.kind_of(operator), operator, constants)
    return tensors


def _layers(kind: str, operator: Any, constants: SubgraphConstants) -> Iterator[Tensor]:
    inputs = vector(operator, "Inputs")
    second = inputs[1] if len(inputs) > 1 else -1

    def named(index: int, problem: str = "") -> Tensor:
        name, *aliases = constants.names(index) or [kind]
        return Tensor(name, operator=kind, problem=problem, aliases=tuple(aliases))

    if kind in _PRODUCTS:
        left = (
            kind == "BATCH_MATMUL" and inputs and constants.holds(inputs[0]) and not constants.holds(second)
        )
        index = inputs[0] if left else second
        try:
            weights = matrix_of(kind, operator, constants, index)
        except ValueError as error:  # NotRead, or numpy on operands that do not fit each other
            yield named(index, str(error))
            return
        scale, zero = (None if one is None else compact(one) for one in (weights.scale, weights.zero_point))
        yield replace(named(index), codes=weights.codes, scale=scale, zero_point=zero)
        return

    fixed = list(dict.fromkeys(filter(constants.holds, inputs)))
    matrices = [index for index in fixed if len(constants.shape(index)) > 1]
    if kind in _OTHER_LAYERS:
        yield from (named(index, _OTHER_LAYERS[kind]) for index in matrices or [second])
    elif kind in _MAYBE_LAYERS:
        yield from (named(index, _MAYBE_LAYERS[kind]) for index in matrices)
    elif kind.startswith(("CUSTOM:", "UNKNOWN:")):  # its weights may be flat, or inside its options
        problem = schema.PRECOMPILED.get(kind, f"its operator {kind} is not read")
        yield from (named(index, problem) for index in matrices or fixed[:1] or [-1])


def matrix_of(kind: str, operator: Any, constants: SubgraphConstants, index: int) -> CodedArray:
    weights, inputs = constants.value(index), vector(operator, "Inputs")
    shape, table = weights.codes.shape, operator.BuiltinOptions()
    if len(shape) < 2 or 0 in shape or (kind == "CONV_2D" and len(shape) != 4):
        raise NotRead(f"weights of shape {shape} do not fit the operator")
    if operator.BuiltinOptionsType() not in (
        tflite.BuiltinOptions.BatchMatMulOptions if kind == "BATCH_MATMUL" else None,
        tflite.BuiltinOptions.FullyConnectedOptions if kind == "FULLY_CONNECTED" else None,
    ):
        table = None  # the runtime also takes the defaults then
    types = [schema.element_of(constants.tensor(one)) for one in (inputs[0], index)]
    if types[0] == "float32" and types[1] in ("int8", "uint8"):
        weights = for_float_inputs(weights)

    if kind == "BATCH_MATMUL":
        if math.prod(shape[:-2]) != 1:
            raise NotRead("it is a batch of different matrices")
        options = table and schema.view_as(tflite.BatchMatMulOptions, table)
        flip = options and options.AdjX() if index != inputs[1] else not (options and options.AdjY())
        return weights.rearranged(
            lambda array: array.reshape(shape[-2:]).transpose((1, 0) if flip else (0, 1))
        )
    source = constants.shape(inputs[0])
    if kind == "CONV_2D" and len(source) == 4 and source[3] != shape[3]:
        raise NotRead("it is a grouped convolution")
    if table is not None:
        if len(schema.vector_field(table, _QUANT_SPEC_SLOT, "u1")):
            raise NotRead("its operator has a quantization of its own (quant_spec), which is not read")
        if layout := schema.view_as(tflite.FullyConnectedOptions, table).WeightsFormat():
            weights = _unshuffled(weights, layout)
    return weights.rearranged(as_rows)


def for_float_inputs(weights: CodedArray) -> CodedArray:
    """The runtime's hybrid kernels take bytes as signed, whatever their type, and as symmetric."""
    if weights.zero_point is not None and weights.zero_point.any():
        raise NotRead("it has float inputs and a zero point, which the runtime's kernels do not all apply")
    return replace(weights, codes=weights.codes.view(np.int8))


def _unshuffled(weights: CodedArray, layout: int) -> CodedArray:
    """SHUFFLED4x16INT8 stores tiles of 4 rows and 16 columns, with the top bit of each byte flipped."""
    codes = as_rows(weights.codes)
    height, width = codes.shape
    known = layout == tflite.FullyConnectedOptionsWeightsFormat.SHUFFLED4x16INT8 and codes.dtype == np.uint8
    if (
        not known
        or height % 4
        or width % 16
        or weights.zero_point is None
        or np.any(weights.zero_point != 128)
    ):
        raise NotRead(f"its weights are shuffled in a way (format {layout}) that is not read")
    tiles = codes.reshape(height // 4, width // 16, 4, 16) ^ 0x80
    return replace(weights, codes=tiles.swapaxes(1, 2).reshape(weights.codes.shape))
