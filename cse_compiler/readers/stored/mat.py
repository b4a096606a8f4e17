"""MATLAB's .mat files: through SciPy up to version 7, and through h5py for 7.3, which is HDF5."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from cse_compiler.base.errors import CompileError
from cse_compiler.base.extras import require
from cse_compiler.base.limits import check_shape
from cse_compiler.readers.file import File
from cse_compiler.readers.limits import check_claim
from cse_compiler.readers.stored.mat_elements import check_elements
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text import delimited

_NUMERIC = ("double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))


def read(file: File) -> list[Tensor]:
    if file.text_head and not file.head.startswith(b"MATLAB"):  # save -ascii
        return delimited.read(file)
    is_hdf5 = file.head[512:516] == b"\x89HDF"
    variables = dict(_hdf5(file.content) if is_hdf5 else _classic(file.content))
    return [_tensor(name, value, alone=len(variables) == 1) for name, value in variables.items()]


def _tensor(name: str, value: Any, alone: bool) -> Tensor:
    if not hasattr(value, "dtype") or value.dtype.kind not in "biufc":
        return Tensor(name, problem="it is text, a cell array or an object, not a numeric array")
    if value.ndim != 2 or 0 in value.shape or (value.shape == (1, 1) and not alone):
        return Tensor(name, problem=f"it has shape {value.shape}, which is no matrix")
    if scipy.sparse.issparse(value):
        check_shape(value.shape)
        if hasattr(value, "check_format"):  # scipy's C loops trust the indices
            value.check_format(full_check=True)
        value = scipy.sparse.csr_array(value)
    return Tensor(name, value)


def _classic(content: bytes) -> Iterator[tuple[str, Any]]:
    if scipy.io.matlab.matfile_version(io.BytesIO(content))[0] == 1:
        check_elements(content)
    listed = scipy.io.whosmat(io.BytesIO(content))
    for _, shape, kind in listed:
        if kind not in ("sparse", "logical"):  # a sparse logical array is listed as logical
            check_claim(shape, 1)
    loaded = scipy.io.loadmat(io.BytesIO(content))  # not mat_dtype=True, which drops imaginary parts
    for name, _, kind in listed:
        if not name.startswith("__"):
            value = loaded.get(name)
            narrowed = kind == "double" and isinstance(value, np.ndarray) and value.dtype.kind in "iu"
            yield from _fields(name, np.asarray(value, np.float64) if narrowed else value)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if type(value) is np.ndarray and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    else:
        yield name, value


def _hdf5(content: bytes) -> Iterator[tuple[str, Any]]:
    with require("h5py", "reading it").File(io.BytesIO(content)) as root:
        yield from _members(root, "")


def _members(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for key in (key for key in group if not key.startswith("#")):
        if not isinstance(group.get(key, getlink=True), require("h5py", "reading it").HardLink):
            raise CompileError(f"{key!r} is a link, which MATLAB does not write")
        node, name = group[key], prefix + key
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
        if kind == "struct" and hasattr(node, "keys"):
            yield from _members(node, f"{name}.")
        elif kind not in _NUMERIC:
            yield name, None
        elif node.attrs.get("MATLAB_empty"):
            yield name, np.zeros((0, 0))
        elif "MATLAB_sparse" in node.attrs:
            starts = _array(node["jc"])
            entries = (_array(node["data"]), _array(node["ir"])) if "data" in node else ([], np.zeros(0, int))
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            yield name, scipy.sparse.csc_array((*entries, starts), shape=shape)
        else:
            yield name, _array(node).T  # MATLAB stores columns


def _array(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise CompileError(f"the data of {dataset.name} is in another file")
    check_claim(dataset.shape, dataset.dtype.itemsize)
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
