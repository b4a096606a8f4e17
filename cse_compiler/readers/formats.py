"""The registry of formats. Each is a module with `read(file) -> list[Tensor]`, and a line in FORMATS."""

import importlib
import re
from dataclasses import dataclass, replace

from cse_compiler.base.errors import CompileError, option
from cse_compiler.base.extras import require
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
    takes: tuple[str, ...] = ()  # which of the options `triplets` and `shape` apply

    @property
    def holds_network(self) -> bool:
        return self.name in ("TFLite", "ONNX")

    def shows_in(self, file: File) -> bool:
        return file.head.startswith(self.magic) or bool(
            self.opening and re.match(self.opening, file.text_head)
        )


GRAPH_TEXT = Format("graph text", "text.graph", opening=r"(\s*#.*\n)*\s*graph\s+v\d+\s+\d+x")
TFLITE = Format("TFLite", "models.tflite", (".tflite",), extra="tflite")
_LISTS = ("triplets", "shape")
_TABLE = Format("text", "text.delimited", takes=_LISTS)
_COMMENTS = r"(?:[ \t]*(?:[#%].*)?\n)*+[ \t]*"
_ANY_LINE = r"(?:.*\n)*?[ \t]*+"
FORMATS = (
    Format("ONNX", "models.onnx", (".onnx",), extra="onnx"),
    TFLITE,
    Format("safetensors", "models.safetensors", (".safetensors",)),
    Format("GGUF", "models.gguf", (".gguf",), (b"GGUF",), extra="gguf"),
    Format(".npy", "stored.npy", (".npy",), (b"\x93NUMPY",)),
    Format(".npz", "stored.npz", (".npz",), (b"PK\3\4", b"PK\5\6")),
    Format("Matrix Market", "text.matrix_market", (".mtx",), opening=r"(?i)\s*%+\s*MatrixMarket"),
    GRAPH_TEXT,
    Format(".mat", "stored.mat", (".mat",), (b"MATLAB 5.0 MAT", b"MATLAB 7.")),
    Format(".xlsx", "stored.xlsx", (".xlsx", ".xlsm"), extra="openpyxl", takes=_LISTS),
    Format(
        "Rutherford-Boeing",
        "text.rutherford_boeing",
        (".rb", ".hb", ".rua", ".rsa"),
        opening=r"(?i).*\n[ \d]+\n *[ripcq][ushzr][ae] +\d+ +\d+ +\d+.*\n *\(",
    ),
    Format(
        "SMS",
        "text.sms",
        (".sms",),
        opening=_COMMENTS + r"(?i:\d+[ \t]+\d+[ \t]+([MIRPQZ] *\n|[A-Z] *\n(.*\n)*0 0 0\s*$))",
    ),
    Format(".smtx", "text.smtx", (".smtx",), opening=r"\s*\d+, *\d+, *\d+ *\n0( +\d+)+ *\n"),
    Format("Octave text", "text.octave", opening=r"([#%].*\n)*?[#%] name: .*\n[#%] type: "),
    Format("JSON", "text.json_lists", (".json",), opening=r'(//.*\n)*\s*(\[\s*)?\{\s*"', takes=_LISTS),
    Format(
        "C",
        "text.c_array",
        (".h", ".c", ".hpp", ".cc", ".cpp"),
        opening=r"\s*\{\s*[-{\d]|" + _ANY_LINE + r"(?!#|%)[^\n=]*(\]([^\n=\]]*=)?|=\s*\{)\s*\{",
        takes=("shape",),
    ),
    Format(
        "sparse display",
        "text.index_pairs",
        opening=_ANY_LINE + r"(\((np\.\w+\()? *\d+\)? *, *(np\.\w+\()?\d+\)? *\)[ \t]+(-> )?\S+[ \t]*(\n|$)"
        r"|with \d+ stored el)",
        takes=_LISTS,
    ),
    Format(
        "MATLAB display",
        "text.matlab_display",
        opening=_ANY_LINE + r"([-+]?\d[\d.eE+-]*[ \t]*\*|Columns +\d+ +(through|and) +\d+:?"
        r"|\w+ =\s*\n[-+.\de \t\n]+\n(\w+ =|>>))\s*(\n|$)",
    ),
    Format(
        "bracketed matrix",
        "text.brackets",
        opening=_ANY_LINE + r"(?![#%])[^\[\n]*+(\[\d+\]:[^\[\n]*+)?\[\s*[-+.\d\[%#]",
        takes=_LISTS,
    ),
)

_PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".ckpt", ".joblib")
_OTHERS = {
    ".xls": ".xlsx or CSV",
    ".ods": ".xlsx or CSV",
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
    return next(
        iter(
            [one for one in named if one in shown or one.extra or one.module.startswith("models.")]
            + shown
            + named
        ),
        _TABLE,
    )


def read_tensors(file: File) -> list[Tensor]:
    kind = format_of(file)
    for name in _LISTS:
        if getattr(file.options, name) is not None and name not in kind.takes:
            raise CompileError(f"{option(name)} does not apply to a file in {kind.name} format")
    if kind.extra:
        require(kind.extra, "reading it")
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
