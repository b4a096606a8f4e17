"""Compile a constant matrix, or a quantized neural network, into fast, small native code.

    >>> import cse_compiler as cc
    >>> kernel = cc.compile([[1, 1, 0], [1, 1, -1]])
    >>> kernel([1, 2, 4]).tolist()
    [3.0, -1.0]

To read:     load_matrix, list_tensors, load_model, or Model to build a network from arrays
To shrink:   quantize
To run here: compile, which gives a Kernel or a Network; load opens a saved one
To ship:     emit, which writes an object file, C99 or Verilog
To inspect:  lower and optimize give a Graph; compress gives the paper's arrays
To extend:   Pass and register_pass

Every error that input can cause is a CompileError. docs/ has the tutorials and the manual.
"""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

from cse_compiler.base.errors import CompileError

__version__ = "0.1.0"

# Names load on first use, so that `csec --help` and `load` pay for nothing that they do not need.
_HOMES = {
    "CompressedArrays": "ir.compressed",
    "Graph": "ir.graph",
    "Kernel": "compiler.kernel",
    "Model": "model.graph",
    "ObjectCode": "backends.objects.object_code",
    "Pass": "passes.base",
    "compile": "compiler.driver",
    "compress": "ir.compressed",
    "emit": "compiler.emitting",
    "list_tensors": "readers",
    "load": "compiler.loading",
    "load_matrix": "readers",
    "load_model": "readers.networks",
    "lower": "ir.graph",
    "optimize": "passes.manager",
    "quantize": "quantization.driver",
    "register_pass": "passes.base",
}

__all__ = [
    "CompileError",
    "CompressedArrays",
    "Graph",
    "Kernel",
    "Model",
    "ObjectCode",
    "Pass",
    "compile",
    "compress",
    "emit",
    "list_tensors",
    "load",
    "load_matrix",
    "load_model",
    "lower",
    "optimize",
    "quantize",
    "register_pass",
]

if _TYPE_CHECKING:
    from cse_compiler.backends.objects.object_code import ObjectCode
    from cse_compiler.compiler.driver import compile
    from cse_compiler.compiler.emitting import emit
    from cse_compiler.compiler.kernel import Kernel
    from cse_compiler.compiler.loading import load
    from cse_compiler.ir.compressed import CompressedArrays, compress
    from cse_compiler.ir.graph import Graph, lower
    from cse_compiler.model.graph import Model
    from cse_compiler.passes.base import Pass, register_pass
    from cse_compiler.passes.manager import optimize
    from cse_compiler.quantization.driver import quantize
    from cse_compiler.readers import list_tensors, load_matrix
    from cse_compiler.readers.networks import load_model
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
