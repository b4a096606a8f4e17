"""Writes a matrix as row scales × int8 codes, a block of rows at a time, and checks every entry."""

from typing import Any

import numpy as np
import scipy.sparse

from cse_compiler.base.arrays import Array, is_whole
from cse_compiler.ir.code_matrix import CodeMatrix, row_blocks

_LEAST_CODES = range(1, 9)  # what a row's smallest entry may stand for
_EXACT = 2**24  # integers below this are exact in either float type


def sliceable(matrix: object) -> Any:
    """The matrix in a form whose rows can be sliced, or None unless it is an array of real numbers."""
    given: Any = matrix
    if not scipy.sparse.issparse(given) and (not isinstance(given, np.ndarray) or np.ma.isMaskedArray(given)):
        return None
    if given.ndim != 2 or given.dtype.kind not in "biuf" or given.dtype.itemsize > 8:
        return None
    return np.asarray(given) if isinstance(given, np.ndarray) else given.tocsr()


def factored(matrix: Any, rounded: bool) -> CodeMatrix | None:
    """None if some row is no such product. With `rounded`, a product need only round to its entry."""
    dtype = matrix.dtype.newbyteorder("=")
    codes, scale = np.empty(matrix.shape, np.int8), np.ones(matrix.shape[0])
    for rows in row_blocks(*matrix.shape):
        block = matrix[rows] if isinstance(matrix, np.ndarray) else matrix[rows].toarray()
        with np.errstate(all="ignore"):
            if not _factor_block(block, codes[rows], scale[rows], rounded):
                return None
    sizes = row_sizes(codes)
    if is_whole(scale) and (sizes * scale).max() <= min(127, sizes.max()):  # the scales narrow nothing
        scaled = np.flatnonzero(scale != 1)
        codes[scaled] *= scale[scaled, None].astype(np.int8)
        return CodeMatrix(codes, dtype)
    kept = scale if dtype.kind == "f" else scale.astype(np.int64)
    return CodeMatrix(codes, dtype, row_factors=None if np.all(scale == 1) else kept)


def row_sizes(codes: Array) -> Array:
    """The largest magnitude in each row."""
    sizes: Array = np.maximum(codes.max(axis=1), -codes.min(axis=1).astype(np.int64))
    return sizes


def _factor_block(block: Array, codes: Array, scale: Array, rounded: bool) -> bool:
    codes[:] = block
    plain = (codes == block).all(axis=1)
    pending = np.flatnonzero(~(plain & (np.abs(codes) == 1).any(axis=1)) & block.any(axis=1))
    if not len(pending):
        return True
    is_float = block.dtype.kind == "f"
    values = block[pending].astype(block.dtype.name if is_float else np.float64, copy=False)
    sizes = np.abs(values)
    if not sizes.max() < (np.inf if is_float else _EXACT):
        return False
    # Positive floats sort as their bits do, and taking one off sends zero to the far end.
    bits = sizes.view(f"u{sizes.itemsize}")
    least = ((bits - 1).min(axis=1) + 1).view(sizes.dtype)
    for code in _LEAST_CODES:
        trial = (least / code if is_float else np.ceil(least / code))[:, None]
        found = np.rint(values / trial).astype(np.int8)
        fits = (found * trial == values).all(axis=1)
        if is_float and not rounded and (large := fits & (row_sizes(found) > 2)).any():
            fits[large] = (np.fmod(values[large], trial[large]) == 0).all(axis=1)
        codes[pending[fits]], scale[pending[fits]] = found[fits], trial[fits, 0]
        pending, values, least = pending[~fits], values[~fits], least[~fits]
        if not len(pending):
            break
    return bool(plain[pending].all())
