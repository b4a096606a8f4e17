""".npy files, and .npz files of numpy, of scipy.sparse and of `csec compress`."""

import contextlib
import io
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import scipy.sparse
from numpy.lib import format as npy

from cse_compiler.arrays import Array
from cse_compiler.compressed import from_saved
from cse_compiler.errors import CompileError
from cse_compiler.ir.graph import Graph
from cse_compiler.matrix import check_shape
from cse_compiler.readers.limits import check_claim, check_size
from cse_compiler.readers.tensor import Tensor, weights_only

_OURS = "csec_version.npy"


def read_npy(file: IO[bytes], size: int) -> Array:
    with _as_damage(".npy"):
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        )
        shape, _, dtype = read_header(file)
        if dtype.hasobject:
            raise CompileError("it holds pickled objects, which are never loaded; save a numeric array")
        if (claimed := check_claim(shape, dtype.itemsize)) > size - file.tell():
            raise CompileError(
                f"it is truncated: shape {shape} needs {claimed:,} bytes, and "
                f"{size - file.tell():,} are there"
            )
        file.seek(0)
        array: Array = npy.read_array(file, allow_pickle=False)
    return array


def read_npz(content: bytes, stem: str) -> list[Tensor]:
    with _as_damage(".npz"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = set(archive.namelist())
        if "manifest.json" in names:
            raise CompileError("it is a saved kernel, not a matrix; open it with load()")
        arrays = _arrays(archive)
        if _OURS in names:
            return [Tensor(stem, from_saved(arrays).to_graph().to_sparse())]
        if {"format.npy", "shape.npy", "data.npy"} <= names:
            return [Tensor(stem, _sparse(content, arrays))]
    return [weights_only(name, array) for name, array in arrays.items()]


def read_compressed(path: Path) -> Graph | None:
    with _as_damage(".npz"), zipfile.ZipFile(path) as archive:
        return from_saved(_arrays(archive)).to_graph() if _OURS in archive.namelist() else None


def _arrays(archive: zipfile.ZipFile) -> dict[str, Array]:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    check_size(sum(member.file_size for member in members))
    arrays = {}
    for member in members:
        with archive.open(member) as file:
            arrays[member.filename.removesuffix(".npy")] = read_npy(file, member.file_size)
    return arrays


def _sparse(content: bytes, arrays: dict[str, Array]) -> Any:
    check_shape(tuple(arrays["shape"].tolist()))
    matrix = scipy.sparse.load_npz(io.BytesIO(content))
    if hasattr(matrix, "check_format"):  # scipy's C loops trust the indices
        matrix.check_format(full_check=True)
    return scipy.sparse.csr_array(matrix)


@contextlib.contextmanager
def _as_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except CompileError:
        raise
    except (
        ValueError,
        TypeError,
        KeyError,
        EOFError,
        SyntaxError,
        RuntimeError,
        tokenize.TokenError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise CompileError(
            f"this is no valid {kind} file; it may be truncated or damaged ({error})"
        ) from error
