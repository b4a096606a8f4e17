"""Checks whatever a user passes as T and brings it to one form: sorted CSR without stored zeros."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from cse_compiler.base.arrays import Array, DType
from cse_compiler.base.errors import CompileError, advice
from cse_compiler.base.limits import Extent, check_count, check_memory, check_shape

Sparse = Any  # a scipy.sparse.csr_array; scipy ships no types


@dataclass(frozen=True)
class Matrix:
    csr: Sparse  # int64 or float64 entries
    dtype: DType  # the element type that the user gave


def extent_of_matrix(matrix: object) -> Extent:
    """Takes no memory to speak of, so that limits can be checked before T is converted."""
    given = matrix.csr if isinstance(matrix, Matrix) else matrix
    entries: Any = given if scipy.sparse.issparse(given) else exact_array(given, "T")
    check_entries(entries)
    rows, columns = map(int, entries.shape)
    if not scipy.sparse.issparse(entries):
        return Extent(rows, columns, int(np.count_nonzero(entries)), int(entries.any(axis=0).sum()))
    stored = entries.tocoo(copy=False)
    used = np.zeros(columns, bool)
    used[stored.col[stored.data != 0]] = True
    return Extent(rows, columns, int(np.count_nonzero(stored.data)), int(np.count_nonzero(used)))


def as_matrix(matrix: object) -> Matrix:
    if isinstance(matrix, Matrix):
        return matrix
    if scipy.sparse.issparse(matrix):
        return _from_sparse(matrix)
    dense = exact_array(matrix, "T")
    check_entries(dense)
    _check_size(dense.shape, int(np.count_nonzero(dense)))
    rows, columns = np.nonzero(dense)
    return _from_entries(dense.shape, rows, columns, dense[rows, columns])


def check_entries(matrix: Any) -> None:
    """Refuse, without converting it, an array that is no real matrix."""
    check_shape(matrix.shape)
    _check_kind(matrix.dtype)


def exact_array(values: object, name: str) -> Array:
    """`np.asarray`, but an error where that would round an integer or drop a mask."""
    if np.ma.is_masked(values):
        raise CompileError(f"{name} has masked entries; fill them first, as with {name}.filled(0)")
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise CompileError(f"{name} is not a rectangular array of numbers: {error}") from error
    listed = isinstance(values, list | tuple) and array.dtype.kind == "f"
    if array.dtype != object and not (listed and np.any(np.abs(array) >= 2.0**53)):
        return array
    items = np.asarray(values, dtype=object)
    if not all(isinstance(item, numbers.Real) for item in items.flat):
        raise CompileError(f"{name} must be an array of real numbers, not {type(values).__name__}")
    integral = all(isinstance(item, numbers.Integral) for item in items.flat)
    try:
        array = items.astype(np.int64 if integral else np.float64)
    except OverflowError as error:
        raise CompileError(f"{name} has an integer beyond 64 bits; scale it down or use floats") from error
    for item, kept in zip(items.flat, array.ravel().tolist(), strict=True):
        if item == item and (int(item) if isinstance(item, np.integer) else item) != kept:
            raise CompileError(f"{name} holds {item}, which float64 would round; round it yourself first")
    return array


def _from_sparse(matrix: Sparse) -> Matrix:
    check_entries(matrix)
    _check_size(matrix.shape, matrix.nnz)
    entries = matrix.tocoo(copy=True)
    if not getattr(matrix, "has_canonical_format", False):
        entries.sum_duplicates()  # in T's own type, as T.toarray() would
    return _from_entries(matrix.shape, entries.row, entries.col, entries.data)


def _from_entries(shape: tuple[int, ...], rows: Array, columns: Array, values: Array) -> Matrix:
    def refuse(bad: Array, why: str) -> None:
        if bad.any():
            at = int(np.argmax(bad))
            raise CompileError(f"T[{rows[at]}, {columns[at]}] is {values[at]}: {why}")

    dtype = values.dtype.newbyteorder("=")
    if dtype.kind == "f":
        refuse(
            ~np.isfinite(values),
            "NaN and inf entries cannot be compiled; replace them" + advice(" (numpy.nan_to_num)", ""),
        )
        with np.errstate(over="ignore"):
            wide = values.astype(np.float64)
        refuse(wide != values, "float64 would round it; convert T to float64")
        dtype = np.dtype(np.float64) if dtype.itemsize > 8 else dtype
    else:
        wide = values.astype(np.int64)
        too_big = wide < 0 if dtype.kind == "u" else wide == np.iinfo(np.int64).min
        refuse(too_big, "integers must be smaller than 2**63 in magnitude; convert T to float64")
    csr = scipy.sparse.csr_array((wide, (rows, columns)), shape=shape)
    csr.eliminate_zeros()
    csr.sort_indices()
    return Matrix(csr, dtype)


def _check_kind(dtype: DType) -> None:
    if dtype.kind == "c":
        raise CompileError("T has complex entries; compile its real and imaginary parts apart")
    if dtype.kind not in "biuf":
        raise CompileError(
            f"T must hold real numbers, not {dtype}" + advice("; to read a file, use load_matrix", "")
        )


def _check_size(shape: tuple[int, ...], nonzeros: int) -> None:
    check_count(nonzeros)
    check_memory(shape[0], shape[1], nonzeros)
