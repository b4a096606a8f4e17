"""Reads a whole network. Each format has a module `network`, with `read_model(file, output)`."""

import importlib
from pathlib import Path

from cse_compiler.base.errors import CompileError, advice, unknown
from cse_compiler.base.files import PathLike
from cse_compiler.model.graph import Model, from_bytes
from cse_compiler.model.saving import is_saved_model
from cse_compiler.readers import naming
from cse_compiler.readers.dialect import TextOptions
from cse_compiler.readers.file import File
from cse_compiler.readers.formats import format_of, need_extra
from cse_compiler.readers.limits import as_damage


def load_model(path: PathLike, output: str | None = None) -> Model:
    """The network in a TFLite, ONNX, QONNX or saved file. `output` names a tensor to stop at."""
    if not isinstance(output, str | None):
        raise CompileError(f"output must be the name of a tensor, not {output!r}")
    with naming(path):
        if is_saved_model(path):
            return _saved(path, output)
        file = File(Path(path), TextOptions())
        kind = format_of(file)
        if kind.name not in ("TFLite", "ONNX"):
            way_out = advice("load_matrix reads a matrix", "leave out --model for a matrix")
            raise CompileError(f"a network must be a .tflite or .onnx file, not {kind.name}; {way_out}")
        need_extra(kind.extra)
        importer = importlib.import_module(f"{__package__}.{kind.module}.network")
        with as_damage(kind.name):
            model: Model = importer.read_model(file, output)
        return model


def _saved(path: PathLike, output: str | None) -> Model:
    model = from_bytes(Path(path).read_bytes())
    if output is not None and output not in model.nx:
        raise unknown("tensor", output, model.nx)
    return model if output is None else model.finish(output)
