"""Every step, under one roof."""

from cse_compiler.model.elementwise_steps import (
    Add,
    Affine,
    Clip,
    Dequantize,
    Lookup,
    Quantize,
    Sigmoid,
    Softmax,
)
from cse_compiler.model.layout_steps import Constant, Input, Pad, Pool, Reshape, Transpose
from cse_compiler.model.staged_steps import Layer, Pointwise, QuantizedAdd
from cse_compiler.model.step import Step, TensorType
from cse_compiler.model.window import Window

__all__ = [
    "Add",
    "Affine",
    "Clip",
    "Constant",
    "Dequantize",
    "Input",
    "Layer",
    "Lookup",
    "Pad",
    "Pointwise",
    "Pool",
    "Quantize",
    "QuantizedAdd",
    "Reshape",
    "Sigmoid",
    "Softmax",
    "Step",
    "TensorType",
    "Transpose",
    "Window",
]
