"""Every step, under one roof. A new one needs only a file in this folder."""

import importlib
import pkgutil

from cse_compiler.model.step import Step, TensorType
from cse_compiler.model.steps.arithmetic import Add, Affine
from cse_compiler.model.steps.clip import Clip
from cse_compiler.model.steps.exponentials import Sigmoid, Softmax
from cse_compiler.model.steps.layer import Layer
from cse_compiler.model.steps.lookup import Lookup
from cse_compiler.model.steps.moves import Pad, Reshape, Transpose
from cse_compiler.model.steps.pointwise import Pointwise, QuantizedAdd
from cse_compiler.model.steps.pool import Pool
from cse_compiler.model.steps.quantized_softmax import QuantizedSoftmax
from cse_compiler.model.steps.quantizers import Dequantize, Quantize
from cse_compiler.model.steps.sources import Constant, Input
from cse_compiler.model.window import Window

# A saved model may name a step that no importer has loaded yet.
for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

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
    "QuantizedSoftmax",
    "Reshape",
    "Sigmoid",
    "Softmax",
    "Step",
    "TensorType",
    "Transpose",
    "Window",
]
