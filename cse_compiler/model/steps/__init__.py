"""Every step, under one roof. A new one needs only a file in this folder."""

import importlib
import pkgutil

from cse_compiler.model.step import Step, TensorType
from cse_compiler.model.steps.activation import Activation, Sigmoid
from cse_compiler.model.steps.arg_max import ArgMax
from cse_compiler.model.steps.arithmetic import Add, Affine, Divide, Extreme, Multiply
from cse_compiler.model.steps.bilinear import Bilinear
from cse_compiler.model.steps.choices import Compare, Select
from cse_compiler.model.steps.clip import Clip
from cse_compiler.model.steps.layer import Layer
from cse_compiler.model.steps.lookup import Lookup
from cse_compiler.model.steps.moves import Pad, Reshape, Transpose
from cse_compiler.model.steps.parts import Concatenate, Gather
from cse_compiler.model.steps.pointwise import Pointwise, QuantizedAdd, QuantizedMultiply
from cse_compiler.model.steps.pool import Pool
from cse_compiler.model.steps.quantized_softmax import QuantizedLogSoftmax, QuantizedSoftmax
from cse_compiler.model.steps.quantizers import Dequantize, Quantize
from cse_compiler.model.steps.rows import LogSoftmax, Normalize, Softmax
from cse_compiler.model.steps.sources import Constant, Input, State
from cse_compiler.model.window import Window

# A saved model may name a step that no importer has loaded yet.
for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

__all__ = [
    "Activation",
    "Add",
    "Affine",
    "ArgMax",
    "Bilinear",
    "Clip",
    "Compare",
    "Concatenate",
    "Constant",
    "Dequantize",
    "Divide",
    "Extreme",
    "Gather",
    "Input",
    "Layer",
    "LogSoftmax",
    "Lookup",
    "Multiply",
    "Normalize",
    "Pad",
    "Pointwise",
    "Pool",
    "Quantize",
    "QuantizedAdd",
    "QuantizedLogSoftmax",
    "QuantizedMultiply",
    "QuantizedSoftmax",
    "Reshape",
    "Select",
    "Sigmoid",
    "Softmax",
    "State",
    "Step",
    "TensorType",
    "Transpose",
    "Window",
]
