"""The benchmark's networks as chains of operators that every runtime has. Images are channels last."""

import itertools
from dataclasses import dataclass

import numpy as np
import onnx

import cse_compiler as cc
from benchmarks import autoencoder, common


@dataclass
class Layer:
    """Weights are (out, in), or (out, height, width, in) for a convolution that keeps the image's size."""

    weights: np.ndarray  # int8 for an integer layer, whose bias is int32
    bias: np.ndarray
    activation: str = "NONE"  # or RELU, or RELU_N1_TO_1
    scale: np.ndarray | None = None  # of each row of integer weights
    result: "Quantize | None" = None


@dataclass
class Quantize:
    scale: float
    zero: int  # in int8


@dataclass
class Other:
    name: str  # as in TFLite
    size: int = 0


def papers_autoencoder():
    """Its shapes, with U = 2 and α = 0.25. The weights are random, so that nothing waits for training."""
    random, layers = np.random.default_rng(0), []
    for seed, (columns, rows) in enumerate(itertools.pairwise(autoencoder.WIDTHS)):
        weights = common.random_matrix(rows, columns, 0.25, np.float32([-1, 1]) * (8 / columns) ** 0.5, seed)
        layers.append(Layer(weights, random.normal(0, 0.1, rows).astype(np.float32), "RELU"))
    layers[-1].activation = "NONE"
    return [*layers, Other("LOGISTIC")]


def fully_connected_tflite(interpreter):
    """The int8 input's scale and zero point, and the layers."""
    tensors, layers = {one["index"]: one for one in interpreter.get_tensor_details()}, []
    for operator in interpreter._get_ops_details():
        _, weights, bias = operator["inputs"]
        scale = tensors[weights]["quantization_parameters"]["scales"]
        result = Quantize(*tensors[operator["outputs"][0]]["quantization"])  # its ReLUs end where int8 does
        layers.append(
            Layer(interpreter.get_tensor(weights), interpreter.get_tensor(bias), "NONE", scale, result)
        )
    return Quantize(*interpreter.get_input_details()[0]["quantization"]), layers


def _products(path):
    """For each product: its integer weights, the factor and bias that follow, and the next Quant's scale."""
    graph = onnx.load(path).graph
    stored = {one.name: onnx.numpy_helper.to_array(one).astype(np.float64) for one in graph.initializer}
    tensors, products = iter(cc.list_tensors(path)), []
    for node in graph.node:
        constants = [stored[name].ravel() for name in node.input if name in stored]
        if node.op_type in ("MatMul", "Conv"):
            tensor = next(tensors)
            factor = np.ravel(1.0 if tensor.scale is None else tensor.scale) * np.ones(len(tensor.codes))
            products.append(
                [tensor.codes, factor, 0 * factor + sum(constants[-1:] * (len(node.input) > 2)), 1]
            )
        elif node.op_type == "Pow":
            stored[node.output[0]] = np.power(*constants)
        elif products and node.input[0] not in stored and constants:
            gain, shift = 1, 0
            if node.op_type == "BatchNormalization":
                gain = constants[0] / np.sqrt(constants[3] + onnx.helper.get_node_attr_value(node, "epsilon"))
                shift = constants[1] - constants[2] * gain
            elif node.op_type in ("Mul", "Div"):
                gain = constants[0] ** (1 if node.op_type == "Mul" else -1)
            elif node.op_type in ("Add", "Sub"):
                shift = constants[0] * (1 if node.op_type == "Add" else -1)
            else:
                products[-1][3] = constants[0].item()
            products[-1][1:3] = products[-1][1] * gain, products[-1][2] * gain + shift
    return products


def tfc(path, bipolar):
    """In int8, and exact for pixels from 0 to 1: each requantization steps at the file's thresholds."""
    *hidden, (codes, factor, bias, _) = _products(path)
    chain = [Quantize(1, 0) if bipolar else Quantize(0.5, -1)]
    for weights, gain, shift, _ in hidden:
        weights = weights * np.where(gain < 0, -1, 1)[:, None]
        low, high = (np.ceil((edge - shift) / np.abs(gain)) for edge in ((0, 0) if bipolar else (-0.5, 0.5)))
        offset, scale = 1 - low - high, 1 / np.maximum(2 * (high - low), 1)
        if len(chain) == 1:  # the first layer reads 2·x − 1
            offset -= 2 * weights.sum(axis=1)
            weights, scale = (2 * weights, scale) if bipolar else (weights, 2 * scale)
        chain.append(Layer(np.int8(2 * weights), np.int32(offset), "RELU_N1_TO_1", scale, Quantize(1, 0)))
    return [*chain, Other("DEQUANTIZE"), Layer(np.float32(codes * factor[:, None]), np.float32(bias))]


def espcn(path):
    """In int8 after the first layer. Its biases are rounded to int32, which moves some pixels a little."""
    chain, x_scale, channels = [], None, 3
    products = _products(path)
    for number, (codes, factor, bias, y_scale) in enumerate(products):
        side = round((codes.shape[1] / channels) ** 0.5)
        weights = codes.reshape(-1, channels, side, side).transpose(0, 2, 3, 1).astype(np.float64)
        is_last = number == len(products) - 1
        result = Quantize(y_scale, -128 if is_last else 112)  # int8 ends 255 or 15 steps above
        if x_scale is None:
            weights = np.float32(weights * factor[:, None, None, None])
            chain += [Layer(weights, np.float32(bias), "RELU"), result]
        else:
            finer = 127 // np.abs(weights).max() * np.where(factor < 0, -1, 1)
            rows = np.arange(len(codes))
            rows = rows.reshape(3, 4).T.ravel() if is_last else rows  # from mode CRD to DCR
            weights, scale = np.int8(weights * finer[:, None, None, None]), factor / finer
            bias = np.int32(np.clip(np.rint(bias / scale / x_scale), -(2**30), 2**30))
            chain.append(Layer(weights[rows], bias[rows], "RELU", scale[rows], result))
        x_scale, channels = y_scale, len(codes)
    return [*chain, Other("DEPTH_TO_SPACE", 2), Other("DEQUANTIZE")]


def mnist_conv(path):
    stored = {one.name: onnx.numpy_helper.to_array(one) for one in onnx.load(path).graph.initializer}
    by_shape = {array.shape: array for array in stored.values()}
    chain = []
    for shape, pool in ((8, 1, 5, 5), 2), ((16, 8, 5, 5), 3):
        layer = Layer(by_shape[shape].transpose(0, 2, 3, 1), by_shape[shape[0], 1, 1].ravel(), "RELU")
        chain += [layer, Other("MAX_POOL_2D", pool)]
    weights = by_shape[16, 4, 4, 10].transpose(3, 1, 2, 0).reshape(10, -1)
    return [*chain, Other("RESHAPE"), Layer(weights, by_shape[1, 10].ravel())]
