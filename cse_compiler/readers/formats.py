"""The registry of formats. Each is a module with `read(file) -> list[Tensor]`, and a line in FORMATS."""

import importlib
import re
from dataclasses import dataclass, replace

from cse_compiler.errors import CompileError
from cse_compiler.readers.file import File
from cse_compiler.readers.limits import as_damage
from cse_compiler.readers.tensor import Tensor


@dataclass(frozen=True)
class Format:
    name: str
    module: str  # in this package; imported only when a file needs it
    suffixes: tuple[str, ...] = ()
    magic: tuple[bytes, ...] = ()  # what the first bytes may be
    opening: str = ""  # a pattern that the start of the text matches
    extra: str = ""  # the name of both a library that it needs and the extra that installs it

    def shows_in(self, file: File) -> bool:
        return file.head.startswith(self.magic) or bool(
            self.opening and re.match(self.opening, file.text_head)
        )


GRAPH_TEXT = Format("graph text", "text.graph", opening=r"(\s*#.*\n)*\s*graph\s+v\d+\s+\d+x")
_TABLE = Format("text", "text.delimited")
FORMATS = (
    Format("ONNX", "models.onnx", (".onnx",), extra="onnx"),
    Format("TFLite", "models.tflite", (".tflite",), extra="tflite"),
    Format("safetensors", "models.safetensors", (".safetensors",), extra="safetensors"),
    Format("GGUF", "models.gguf", (".gguf",), (b"GGUF",), extra="gguf"),
    Format(".npy", "stored.npy", (".npy",), (b"\x93NUMPY",)),
    Format(".npz", "stored.npz", (".npz",), (b"PK\3\4", b"PK\5\6")),
    Format("Matrix Market", "text.matrix_market", (".mtx",), opening=r"(?i)\s*%+\s*MatrixMarket"),
    GRAPH_TEXT,
)

_PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".ckpt", ".joblib")
_OTHERS = {
    ".xlsx": "CSV",
    ".xls": "CSV",
    ".ods": "CSV",
    ".mat": ".npy",
    ".h5": "ONNX or TFLite",
    ".keras": "ONNX or TFLite",
}


def format_of(file: File) -> Format:
    """By the first bytes where they say, and by the name where they do not."""
    if file.suffix in _PICKLES:
        raise CompileError(
            "pickles can run code and are never loaded; save the weights as .npy, safetensors or ONNX"
        )
    if file.suffix in _OTHERS:
        raise CompileError(f"{file.suffix} files are not read; save it as {_OTHERS[file.suffix]}")
    if not file.head:
        raise CompileError("the file is empty")
    named = [one for one in FORMATS if file.suffix in one.suffixes]
    shown = [one for one in FORMATS if one.shows_in(file)]
    return next(iter([one for one in named if one in shown or one.extra] + shown + named), _TABLE)


def read_tensors(file: File) -> list[Tensor]:
    kind = format_of(file)
    if kind.extra:
        try:
            importlib.import_module(kind.extra)
        except ImportError as error:
            raise CompileError(
                f"reading it needs the extra '{kind.extra}': pip install {kind.extra}"
            ) from error
    reader = importlib.import_module(f"{__package__}.{kind.module}")
    with as_damage(kind.name):
        return _with_unique_names(reader.read(file))


def _with_unique_names(tensors: list[Tensor]) -> list[Tensor]:
    taken: set[str] = set()
    for index, tensor in enumerate(tensors):
        if tensor.name in taken:  # one tensor that several layers use
            tensors[index] = replace(tensor, name=f"{tensor.name}#{index}")
        taken.add(tensor.name)
    return tensors
