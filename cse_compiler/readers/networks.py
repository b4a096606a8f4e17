"""Reads a whole network. Each format has a module `network`, with a function `read_model`."""

import importlib
from collections.abc import Sequence
from pathlib import Path

from cse_compiler.base.archives import is_saved_kernel, is_saved_model
from cse_compiler.base.errors import CompileError, advice, option, unknown
from cse_compiler.base.extras import require
from cse_compiler.base.files import PathLike
from cse_compiler.base.names import full_name
from cse_compiler.model.graph import Model, from_bytes
from cse_compiler.readers import naming
from cse_compiler.readers.dialect import TextOptions
from cse_compiler.readers.file import File
from cse_compiler.readers.formats import TFLITE, Format, format_of
from cse_compiler.readers.limits import as_damage
from cse_compiler.readers.notes import note
from cse_compiler.readers.text.embedded_model import embedded_model

RUNTIMES = ("litert", "tflite-micro")


def load_model(path: PathLike, output: str | Sequence[str] | None = None, runtime: str = "litert") -> Model:
    """Read a whole network, for `quantize`, `compile` or `emit`.

    Args:
        path: A TFLite, ONNX, QONNX or .csem file, or C source with a TFLite file in an array.
        output: A tensor to stop at, or a list of them, by the whole name or by the short one that
            `print(model)` shows. By default the model has the file's outputs.
        runtime: "litert" or "tflite-micro": whose reference kernels a TFLite file's integers are to equal.
            The two round some operators differently.

    Raises:
        CompileError: If the file cannot be read. It names every operator that is not supported.
    """
    outputs = [] if output is None else [*output] if isinstance(output, list | tuple) and output else [output]
    if not all(isinstance(name, str) for name in outputs):
        raise CompileError(f"output must be the name of a tensor, or a list of names, not {output!r}")
    if not isinstance(runtime, str) or runtime not in RUNTIMES:
        raise unknown("runtime", runtime, RUNTIMES)
    with naming(path):
        model = _read(path, [*map(str, outputs)], runtime)
    if outputs and all(model.step(one).only_moves for one in set(model.nx).difference(model.input_names)):
        note(f"nothing is computed before {outputs[0]!r}, so this model only copies its input")
    return model


def network_file(path: PathLike) -> tuple[Format, File]:
    """A C array becomes the TFLite file that it holds."""
    file = File(Path(path), TextOptions())
    kind = format_of(file)
    if not kind.holds_network and file.text_head and (content := embedded_model(file.text)):
        return TFLITE, file.holding(content)
    if not kind.holds_network:
        way_out = advice("load_matrix reads a matrix", "leave out --model for a matrix")
        found = "C source in which no array holds a TFLite file" if kind.name == "C" else kind.name
        raise CompileError(f"a network must be a .tflite or .onnx file, not {found}; {way_out}")
    return kind, file


def _read(path: PathLike, outputs: list[str], runtime: str) -> Model:
    if is_saved_model(path):
        _refuse_runtime(runtime, "a saved model keeps the rounding that it was loaded with")
        return _saved(path, outputs)
    if is_saved_kernel(path):
        way_out = advice("open it with load()", "`csec run` takes it, without --model")
        raise CompileError(f"it is a saved kernel, not a network; {way_out}")
    kind, file = network_file(path)
    if kind != TFLITE:
        _refuse_runtime(runtime, f"this one is {kind.name}")
    require(kind.extra, "reading it")
    importer = importlib.import_module(f"{__package__}.{kind.module}.network")
    with as_damage(kind.name):
        model: Model = importer.read_model(file, outputs, *[runtime] * (kind == TFLITE))
    return model


def _refuse_runtime(runtime: str, reason: str) -> None:
    if runtime != RUNTIMES[0]:
        raise CompileError(f"{option('runtime', runtime)} is for TFLite files, and {reason}")


def _saved(path: PathLike, outputs: list[str]) -> Model:
    model = from_bytes(Path(path).read_bytes())
    model.nx.graph["file_names"] = names = tuple(model.nx)
    return model.finish(*(full_name(name, names) for name in outputs)) if outputs else model
