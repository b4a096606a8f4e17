"""The libraries that only an extra of this package installs."""

import importlib
from types import ModuleType

from cse_compiler.base.errors import CompileError

# For each library, its extra in pyproject.toml.
EXTRAS = {
    "gguf": "gguf",
    "h5py": "h5py",
    "matplotlib": "plot",
    "onnx": "onnx",
    "openpyxl": "openpyxl",
    "tflite": "tflite",
    "torch": "train",
    "unicorn": "emulator",
}


def require(library: str, purpose: str, otherwise: str = "") -> ModuleType:
    """Imports the library. If it is missing, the error names its extra, and what to do `otherwise`."""
    try:
        return importlib.import_module(library)
    except ImportError as error:
        message = f"{purpose} needs the extra '{EXTRAS[library]}': pip install {library}"
        raise CompileError(f"{message}. {otherwise}" if otherwise else message) from error
