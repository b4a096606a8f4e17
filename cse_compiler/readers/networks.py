"""Reads a whole network. Each format has a module `network`, with a function `read_model`."""

import importlib
from pathlib import Path

from cse_compiler.base.archives import is_saved_kernel, is_saved_model
from cse_compiler.base.errors import CompileError, advice, option, unknown
from cse_compiler.base.files import PathLike
from cse_compiler.model.graph import Model, from_bytes
from cse_compiler.readers import naming
from cse_compiler.readers.dialect import TextOptions
from cse_compiler.readers.file import File
from cse_compiler.readers.formats import format_of, need_extra
from cse_compiler.readers.limits import as_damage
from cse_compiler.readers.notes import note

RUNTIMES = ("litert", "tflite-micro")


def load_model(path: PathLike, output: str | None = None, runtime: str = "litert") -> Model:
    """The network in a TFLite, ONNX, QONNX or saved file. `output` names a tensor to stop at.

    The integers of a TFLite file equal those of the reference kernels of `runtime`: "litert" or
    "tflite-micro". The two round some operators differently.
    """
    if not isinstance(output, str | None):
        raise CompileError(f"output must be the name of a tensor, not {output!r}")
    if not isinstance(runtime, str) or runtime not in RUNTIMES:
        raise unknown("runtime", runtime, RUNTIMES)
    with naming(path):
        model = _read(path, output, runtime)
    if output is not None and all(model.step(one).only_moves for one in set(model.nx) - {model.input}):
        note(f"nothing is computed before {output!r}, so this model only copies its input")
    return model


def _read(path: PathLike, output: str | None, runtime: str) -> Model:
    if is_saved_model(path):
        _refuse_runtime(runtime, "a saved model keeps the rounding that it was loaded with")
        return _saved(path, output)
    if is_saved_kernel(path):
        way_out = advice("open it with load()", "`csec run` takes it, without --model")
        raise CompileError(f"it is a saved kernel, not a network; {way_out}")
    file = File(Path(path), TextOptions())
    kind = format_of(file)
    if not kind.holds_network:
        way_out = advice("load_matrix reads a matrix", "leave out --model for a matrix")
        raise CompileError(f"a network must be a .tflite or .onnx file, not {kind.name}; {way_out}")
    if kind.name != "TFLite":
        _refuse_runtime(runtime, f"this one is {kind.name}")
    need_extra(kind.extra)
    importer = importlib.import_module(f"{__package__}.{kind.module}.network")
    with as_damage(kind.name):
        model: Model = importer.read_model(file, output, *[runtime] * (kind.name == "TFLite"))
    return model


def _refuse_runtime(runtime: str, reason: str) -> None:
    if runtime != RUNTIMES[0]:
        raise CompileError(f"{option('runtime', runtime)} is for TFLite files, and {reason}")


def _saved(path: PathLike, output: str | None) -> Model:
    model = from_bytes(Path(path).read_bytes())
    if output is not None and output not in model.nx:
        raise unknown("tensor", output, model.nx)
    return model if output is None else model.finish(output)
