"""Tells a file's format, by its first bytes where they say and by its name where they do not."""

import contextlib
import gzip
import importlib
import io
import re
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from cse_compiler.errors import CompileError
from cse_compiler.ir.graph import Graph
from cse_compiler.readers import matrix_market, numpy_files
from cse_compiler.readers.decoding import decode
from cse_compiler.readers.delimited import read_delimited
from cse_compiler.readers.limits import check_size
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text_layout import TextOptions

_MODELS = ("onnx", "tflite", "safetensors")  # each is a suffix, a library and an extra
_PICKLES = (".pkl", ".pickle", ".pt", ".pth", ".ckpt", ".joblib")
_OTHERS = {
    ".xlsx": "CSV",
    ".xls": "CSV",
    ".ods": "CSV",
    ".mat": ".npy",
    ".h5": "ONNX or TFLite",
    ".keras": "ONNX or TFLite",
}
_HEAD = 1 << 16


def read_tensors(path: Path, options: TextOptions) -> list[Tensor]:
    suffix = path.suffix.lower()
    check_size(path.stat().st_size)
    if suffix in _PICKLES:
        raise CompileError(
            "pickles can run code and are never loaded; save the weights as .npy, safetensors or ONNX"
        )
    if suffix in _OTHERS:
        raise CompileError(f"{suffix} files are not read; save it as {_OTHERS[suffix]}")
    if suffix[1:] in _MODELS:
        return _read_model(suffix[1:], path)
    content = _unpacked(path)
    if not content:
        raise CompileError("the file is empty")
    if content.startswith(b"\x93NUMPY") or suffix == ".npy":
        return [Tensor(path.stem, numpy_files.read_npy(io.BytesIO(content), len(content)))]
    if content.startswith((b"PK\3\4", b"PK\5\6")) or suffix == ".npz":
        return numpy_files.read_npz(content, path.stem)
    text = decode(content)
    if matrix_market.is_matrix_market(text) or path.name.lower().removesuffix(".gz").endswith(".mtx"):
        return [Tensor(path.stem, matrix_market.read(text))]
    if _is_graph(text):
        return [Tensor(path.stem, Graph.from_text(text).to_sparse())]
    return [Tensor(path.stem, read_delimited(text, options))]


def read_graph(path: Path) -> Graph | None:
    """The graph in a file that `csec opt` or `csec compress` wrote; None for any other file."""
    if not path.is_file():  # a pipe can be read only once
        return None
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if head.startswith(b"PK\3\4"):
        return numpy_files.read_compressed(path)
    return Graph.from_text(decode(path.read_bytes())) if _is_graph(_peek(head)) else None


def _is_graph(text: str) -> bool:
    lines = (line.strip() for line in text[:_HEAD].splitlines())
    return bool(
        re.match(r"graph\s+v\d+\s+\d+x", next((line for line in lines if line and line[0] != "#"), ""))
    )


def _peek(head: bytes) -> str:
    """The start of a text file, or nothing if it is binary."""
    with contextlib.suppress(CompileError):
        return decode(head)
    return ""


def _unpacked(path: Path) -> bytes:
    content = path.read_bytes()
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        size = 0
        for chunk in _chunks(content):  # measure first, so that a bomb takes no memory
            if not size and matrix_market.is_matrix_market(head := _peek(chunk[:_HEAD])):
                matrix_market.check_header(head)
            check_size(size := size + len(chunk))
        return b"".join(_chunks(content))
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise CompileError(f"the gzip data is truncated or damaged ({error})") from error


def _chunks(content: bytes) -> Iterator[bytes]:
    with gzip.open(io.BytesIO(content)) as file:
        yield from iter(lambda: file.read(1 << 22), b"")


def _read_model(kind: str, path: Path) -> list[Tensor]:
    try:
        importlib.import_module(kind)
    except ImportError as error:
        raise CompileError(f"reading it needs the extra '{kind}': pip install {kind}") from error
    try:
        tensors: list[Tensor] = importlib.import_module(f"{__package__}.{kind}_model").read(path)
    except (CompileError, MemoryError):
        raise
    except Exception as error:  # each library fails on a broken file in ways of its own
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise CompileError(
            f"this is no valid {kind} file; it may be truncated or damaged ({cause})"
        ) from error
    return _with_unique_names(tensors)


def _with_unique_names(tensors: list[Tensor]) -> list[Tensor]:
    taken: set[str] = set()
    for index, tensor in enumerate(tensors):
        if tensor.name in taken:  # one tensor that several layers use
            tensors[index] = replace(tensor, name=f"{tensor.name}#{index}")
        taken.add(tensor.name)
    return tensors
