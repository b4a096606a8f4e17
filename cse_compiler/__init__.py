"""Compile a constant matrix T into fast, small native code for y = T @ x."""

import importlib as _importlib
import os as _os
from typing import TYPE_CHECKING as _TYPE_CHECKING

from cse_compiler.base.errors import CompileError

__version__ = "0.1.0"

# In a checkout, passes/ and backends/ lie beside this folder instead of inside it.
if not _os.path.isdir(_os.path.join(__path__[0], "passes")):
    __path__.append(_os.path.dirname(__path__[0]))

# Names load on first use, so that `csec --help` and `load` pay for nothing that they do not need.
_HOMES = {
    "CompressedArrays": "compressed",
    "Graph": "ir.graph",
    "Kernel": "kernel",
    "ObjectCode": "backends.objects.object_code",
    "Pass": "passes.base",
    "compile": "driver",
    "compress": "compressed",
    "emit": "driver",
    "list_tensors": "readers",
    "load": "kernel_file",
    "load_matrix": "readers",
    "lower": "ir.graph",
    "optimize": "passes.manager",
    "quantize": "quantization",
    "register_pass": "passes.base",
}

__all__ = [
    "CompileError",
    "CompressedArrays",
    "Graph",
    "Kernel",
    "ObjectCode",
    "Pass",
    "compile",
    "compress",
    "emit",
    "list_tensors",
    "load",
    "load_matrix",
    "lower",
    "optimize",
    "quantize",
    "register_pass",
]

if _TYPE_CHECKING:
    from cse_compiler.backends.objects.object_code import ObjectCode
    from cse_compiler.ir.compressed import CompressedArrays, compress
    from cse_compiler.compiler.driver import compile, emit
    from cse_compiler.ir.graph import Graph, lower
    from cse_compiler.compiler.kernel import Kernel
    from cse_compiler.compiler.saved_kernel import load
    from cse_compiler.passes.base import Pass, register_pass
    from cse_compiler.passes.manager import optimize
    from cse_compiler.compiler.quantization import quantize
    from cse_compiler.readers import list_tensors, load_matrix
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
