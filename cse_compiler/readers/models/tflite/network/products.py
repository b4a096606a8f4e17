"""The operators that multiply by a constant matrix."""

import copy
import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.steps import Layer, Window
from cse_compiler.readers.models.sub_pixels import SubPixels
from cse_compiler.readers.models.tflite.layers import for_float_inputs, matrix_of
from cse_compiler.readers.models.tflite.network.layout import transposed
from cse_compiler.readers.models.tflite.network.pools import window_of
from cse_compiler.readers.models.tflite.network.requantization import (
    UNBOUNDED,
    Ends,
    fused_ends,
    requantizing,
    requantizing_as_doubles,
)
from cse_compiler.readers.models.tflite.network.subgraph import Imported, Operator
from cse_compiler.readers.models.tflite.schema import element_of
from cse_compiler.readers.models.values import CodedArray

Pair = tuple[int, int]


def _fully_connected(operator: Operator) -> Imported:
    x, options, weights = operator.value(), operator.options("FullyConnected"), _matrix(operator)
    rows, columns = weights.codes.shape
    keeps_axes = options is not None and options.KeepNumDims()
    if math.prod(x.shape) % columns or (keeps_axes and x.shape[-1] != columns):
        raise CompileError(f"its {columns} columns do not fit the shape {x.shape}")
    outer = x.shape[:-1] if keeps_axes else (math.prod(x.shape) // columns,)
    vectors = operator.shaped(x.name, operator.graph.sample((*outer, columns)))
    return Imported(operator.add(_layer(operator, weights, fused_ends(options)), vectors), (*outer, rows))


def _batch_matmul(operator: Operator) -> Imported:
    x, options, weights = operator.value(), operator.options("BatchMatMul"), _matrix(operator)
    rank = len(x.shape)
    if options is not None and options.AdjX():
        x = transposed(operator, x, [*range(rank - 2), rank - 1, rank - 2])
    leading = (1,) * (operator.constant(1).codes.ndim - rank)
    name = operator.add(_layer(operator, weights, UNBOUNDED), x.name)
    return Imported(name, (*leading, *x.shape[:-1], len(weights.codes)))


def _matrix(operator: Operator) -> CodedArray:
    operator.constant(1)  # names the cause, if it is none
    return matrix_of(operator.kind, operator.table, operator.graph.constants, operator.inputs[1])


def options_of(convolution: Operator) -> Any:
    return convolution.required_options("Conv2D" if convolution.kind == "CONV_2D" else "DepthwiseConv2D")


def _convolution(operator: Operator) -> Imported:
    options = options_of(operator)
    return convolved(operator, operator.image(), (options.DilationHFactor(), options.DilationWFactor()))


def convolved(
    operator: Operator, x: Imported, dilation: Pair, pads: tuple[Pair, Pair] | None = None
) -> Imported:
    """`pads` stand in for those of the options."""
    options, weights = options_of(operator), operator.constant(1)
    is_depthwise = operator.kind == "DEPTHWISE_CONV_2D"
    shape, channels = weights.codes.shape, x.shape[-1]
    if len(shape) != 4 or 0 in shape or (is_depthwise and shape[0] != 1):
        raise CompileError(f"weights of shape {shape} do not fit it")
    if _is_hybrid(operator):
        weights = for_float_inputs(weights)
    if is_depthwise:
        weights = weights.rearranged(lambda array: array.swapaxes(0, 3))
    rows, height, width, depth = weights.codes.shape
    if channels % depth or rows % (channels // depth):
        raise CompileError(f"weights of shape {shape} do not fit {channels} channels")
    window = window_of(options, x.shape, (height, width), dilation)
    window = replace(window, pads=pads or window.pads)
    weights = weights.rearranged(lambda array: array.reshape(rows, -1))
    layer = _layer(operator, weights, fused_ends(options), window, groups=channels // depth)
    return operator.batched(operator.add(layer, x.name))


def _transposed_convolution(given: Operator) -> Imported:
    operator = copy.copy(given)
    operator.inputs = [given.index(place) for place in (2, 1, 3)]  # as a convolution has them
    x, weights, sizes = operator.image(), operator.constant(1), given.integers(0)
    options, shape = operator.required_options("TransposeConv"), weights.codes.shape
    if len(shape) != 4 or 0 in shape or shape[3] != x.shape[3] or len(sizes) != 4 or sizes[3] != shape[0]:
        raise CompileError(f"weights of shape {shape} cannot make {tuple(sizes)} of {x.shape}")
    backwards = window_of(options, tuple(sizes), shape[1:3])
    if backwards.positions(tuple(sizes[1:])) != x.shape[1:3]:
        raise CompileError(f"its strides and its padding cannot make {tuple(sizes)} of {x.shape}")
    cut = [before for before, _ in backwards.pads]
    parts = SubPixels(shape[1:3], backwards.strides, cut, x.shape[1:3], sizes[1:3])
    rows = weights.rearranged(lambda array: array.reshape(shape[0], -1))
    whole, stage = (_in_floats if operator.is_float() else _in_integers)(operator, rows, fused_ends(options))
    matrix, owners = parts.matrix(whole.reshape(shape)), np.tile(np.arange(shape[0]), parts.count)
    stage, zero_point = stage.for_rows(shape[0]).of_rows(owners), operator.coding().zero_point
    if zero_point:  # the bias takes it off every tap, and a sub-pixel meets only some
        stage = replace(
            stage, bias=stage.bias + zero_point * (whole.sum(axis=1)[owners] - matrix.sum(axis=1))
        )
    name = operator.add(Layer(matrix, stage, parts.window, zero_point), x.name)
    for move in parts.moves(operator.graph.model.type(name).shape):
        name = operator.add(move, name)
    return operator.batched(name)


def _is_hybrid(operator: Operator) -> bool:
    element = element_of(operator.graph.constants.tensor(operator.inputs[1]))
    return operator.is_float() and "int" in element


def _layer(
    operator: Operator, weights: CodedArray, ends: Ends, window: Window | None = None, groups: int = 1
) -> Layer:
    matrix, stage = (_in_floats if operator.is_float() else _in_integers)(operator, weights, ends)
    if window is None:
        layer = Layer(matrix, stage)
    else:
        layer = Layer(
            Layer.over_patches(matrix, window.taps, groups), stage, window, operator.coding().zero_point
        )
    if operator.kind != "BATCH_MATMUL":
        operator.graph.places[layer] = operator.place
    return layer


def _in_floats(operator: Operator, weights: CodedArray, ends: Ends) -> tuple[Array, OutputStage]:
    matrix, scale = weights.codes.astype(np.float32), None
    if _is_hybrid(operator):
        warnings.warn(
            "layers with integer weights and float inputs are computed in float32; LiteRT rounds their "
            "inputs to 8 bits, so its results differ a little",
            stacklevel=1,
        )
    if weights.scale is not None and weights.zero_point is not None:
        matrix -= weights.zero_point
        if np.all(weights.scale == weights.scale[:, :1]):
            scale = weights.scale[:, 0].astype(np.float32)
        else:
            matrix *= weights.scale
    bias = operator.floats(2).ravel() if operator.index(2) >= 0 else None
    low, high = (np.array(end, np.float32) if np.isfinite(end) else None for end in ends)
    return matrix, OutputStage(scale=scale, bias=bias, low=low, high=high)


def _in_integers(operator: Operator, weights: CodedArray, ends: Ends) -> tuple[Array, OutputStage]:
    x, out, scales, zero_points = operator.coding(), operator.out, weights.scale, weights.zero_point
    if scales is None or zero_points is None or weights.codes.dtype != x.dtype:
        raise CompileError(f"{x.dtype} inputs need quantized weights of that type")
    if np.any(scales != scales[:, :1]) or not np.all((scales > 0) & np.isfinite(scales)):
        raise CompileError("its weights need one positive scale for each output channel")
    is_dense = operator.kind in ("FULLY_CONNECTED", "BATCH_MATMUL")
    if x.dtype == np.int8 and zero_points.any() and not (is_dense and np.ptp(scales) == 0):
        raise CompileError("its int8 weights have a zero point, which the runtime's kernels do not all apply")
    matrix, scale = weights.codes.astype(np.int64) - zero_points, scales[:, 0].astype(np.float64)
    given = np.array(operator.integers(2) if operator.index(2) >= 0 else [0] * len(matrix))
    if len(given) != len(matrix):
        raise CompileError(f"it has {len(given)} biases for {len(matrix)} channels")
    bias = given - x.zero_point * matrix.sum(axis=1)
    factor = scale * x.scale / out.scale
    if operator.kind == "FULLY_CONNECTED" and not operator.graph.is_micro:
        reach = np.abs(given) + 255 * np.abs(matrix).sum(axis=1)
        return matrix, requantizing_as_doubles(factor, bias, reach, out, ends)
    return matrix, requantizing(factor, bias, out, ends)


OPERATORS = {
    "FULLY_CONNECTED": _fully_connected,
    "BATCH_MATMUL": _batch_matmul,
    "TRANSPOSE_CONV": _transposed_convolution,
    "CONV_2D": _convolution,
    "DEPTHWISE_CONV_2D": _convolution,
}
