""".npz files of numpy, of scipy.sparse and of `csec compress`."""

import io
import zipfile
from typing import Any

import scipy.sparse

from cse_compiler.base.archives import MANIFEST, MODEL_MARK
from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError, advice
from cse_compiler.base.limits import check_shape
from cse_compiler.ir.compressed import from_saved
from cse_compiler.ir.graph import Graph
from cse_compiler.readers.file import File
from cse_compiler.readers.limits import as_damage, check_size
from cse_compiler.readers.stored.npy import read_npy
from cse_compiler.readers.tensor import Tensor, weights_only

_OURS = "csec_version.npy"


def read(file: File) -> list[Tensor]:
    content, stem = file.content, file.name
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = set(archive.namelist())
        if {MANIFEST, MODEL_MARK} <= names:
            way = advice("open it with load_model()", "run, compile, opt, show, bench and gem5 take it")
            raise CompileError(f"it is a saved model, not a matrix; {way}")
        if MANIFEST in names:
            way = advice("open it with load()", "`csec run` takes it")
            raise CompileError(f"it is a saved kernel, not a matrix; {way}")
        arrays = _arrays(archive)
        if _OURS in names:
            return [Tensor(stem, from_saved(arrays).to_graph().to_sparse())]
        if {"format.npy", "shape.npy", "data.npy"} <= names:
            return [Tensor(stem, _sparse(content, arrays))]
    return [weights_only(name, array) for name, array in arrays.items()]


def read_compressed(file: File) -> Graph | None:
    with as_damage(".npz"), zipfile.ZipFile(io.BytesIO(file.content)) as archive:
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
