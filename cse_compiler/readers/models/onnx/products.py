"""The operators that multiply by a matrix, and that matrix as outputs × inputs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.readers.models.onnx.constants import ConstantScope
from cse_compiler.readers.models.onnx.nbits import nbits_weights
from cse_compiler.readers.models.onnx.nodes import FINN, MICROSOFT, attributes_of, input_of, kind_of
from cse_compiler.readers.models.onnx.rescaling import scale_after
from cse_compiler.readers.models.values import CodedArray, NotRead
from cse_compiler.readers.tensor import as_rows


@dataclass(frozen=True)
class Factor:
    """The inputs of a node that hold one factor of its product."""

    weights: int
    scale: int | None = None
    zero_point: int | None = None


_PLAIN = Factor(1), Factor(0)
_LINEAR = Factor(3, scale=4, zero_point=5), Factor(0, scale=1, zero_point=2)
_INTEGER = Factor(1, zero_point=3), Factor(0, zero_point=2)
# The factors that may be the weights, the likelier first.
PRODUCTS: dict[tuple[str, str], tuple[Factor, ...]] = {
    ("", "MatMul"): _PLAIN,
    ("", "Gemm"): _PLAIN,
    ("", "Conv"): _PLAIN[:1],
    ("", "MatMulInteger"): _INTEGER,
    ("", "ConvInteger"): _INTEGER[:1],
    ("", "QLinearMatMul"): _LINEAR,
    ("", "QLinearConv"): _LINEAR[:1],
    (MICROSOFT, "FusedGemm"): _PLAIN,
    (MICROSOFT, "FusedMatMul"): _PLAIN,
    (MICROSOFT, "TransposeMatMul"): _PLAIN,
    (MICROSOFT, "MatMulInteger16"): _PLAIN,
    (MICROSOFT, "FusedConv"): _PLAIN[:1],
    (MICROSOFT, "QGemm"): _LINEAR,
    (MICROSOFT, "QLinearConv"): _LINEAR[:1],  # channels_last turns x alone
    (MICROSOFT, "DynamicQuantizeMatMul"): (Factor(1, scale=2, zero_point=3),),
    (MICROSOFT, "MatMulIntegerToFloat"): (Factor(1, scale=3, zero_point=5), Factor(0, scale=2, zero_point=4)),
    (MICROSOFT, "MatMulNBits"): _PLAIN[:1],
    (MICROSOFT, "Attention"): _PLAIN[:1],
    (MICROSOFT, "QAttention"): (Factor(1, scale=4, zero_point=7),),
    ("qonnx.custom_op.channels_last", "Conv"): _PLAIN[:1],
    (FINN, "MVAU"): _PLAIN[:1],
    (FINN, "MatrixVectorActivation"): _PLAIN[:1],
    (FINN, "StreamingFCLayer_Batch"): _PLAIN[:1],
}
_NOT_READ_IF_SET = {
    "transBatchA": "its transposed batch axes are not read",
    "transBatchB": "its transposed batch axes are not read",
    "binaryXnorMode": "it counts equal bits (XNOR) instead of adding products",
    "weight_prepacked": "its weights are packed for a GPU, in a layout that is not read",
}


def weights_of(node: Any, factor: Factor, constants: ConstantScope, rescaled: bool = True) -> CodedArray:
    """With `rescaled`, an integer product takes its scale from the nodes that follow it."""
    attributes = attributes_of(node)
    for name, problem in _NOT_READ_IF_SET.items():
        if attributes.get(name):
            raise NotRead(problem)
    if node.op_type == "MatMulNBits":
        return nbits_weights(node, constants)
    stored = constants.get(input_of(node, factor.weights))
    weights = _oriented(stored, node, factor)
    scale, zero_point = (
        constants.get(name).real() if (name := input_of(node, index)) else None
        for index in (factor.scale, factor.zero_point)
    )
    if rescaled and kind_of(node) in (("", "MatMulInteger"), ("", "ConvInteger")):
        axes_after_rows = stored.codes.ndim - 2 if "Conv" in node.op_type else 1 - factor.weights
        scale = scale_after(node, input_of(node, 1 - factor.weights), axes_after_rows, constants)
    if scale is not None or zero_point is not None:
        weights = weights.quantized(
            np.float32(1) if scale is None else scale.reshape(-1, 1),
            0 if zero_point is None else zero_point.reshape(-1, 1),
        )
    if (alpha := attributes.get("alpha", 1.0)) == 1:
        return weights
    if weights.scale is None:
        return CodedArray(weights.codes * np.float32(alpha))
    return replace(weights, scale=weights.scale * np.float32(alpha))


def _oriented(weights: CodedArray, node: Any, factor: Factor) -> CodedArray:
    attributes, shape = attributes_of(node), weights.codes.shape
    if not shape or not weights.codes.size:
        raise NotRead(f"its weights have shape {shape}, which is no matrix")
    if "Conv" in node.op_type:
        if attributes.get("group", 1) != 1:
            raise NotRead(f"it is a depthwise or grouped convolution ({attributes['group']} groups)")
        return weights.rearranged(as_rows)
    if np.prod(shape[:-2]) != 1:
        raise NotRead("it is a batch of different matrices")
    if kind_of(node)[0] == FINN and shape != (
        attributes.get("MW", shape[0]),
        attributes.get("MH", shape[-1]),
    ):
        raise NotRead(f"its weights have shape {shape}, not MW × MH")
    on_the_right = factor.weights > 0
    flip = len(shape) > 1 and on_the_right != bool(attributes.get("transB" if on_the_right else "transA"))

    def as_matrix(part: Array) -> Array:
        matrix = part.reshape(-1, shape[-1])
        return matrix.T if flip else matrix

    return weights.rearranged(as_matrix)
