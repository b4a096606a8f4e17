"""Prunes by magnitude and quantizes linearly, as the paper prepares its matrices."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from cse_compiler.base.arrays import Array, narrowest, owners_of
from cse_compiler.base.errors import CompileError, whole_number
from cse_compiler.ir.matrix import as_matrix

_FIT_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Quantized:
    """matrix = scale × codes. Both matrices are sparse if T was."""

    matrix: Any
    codes: Any
    scale: Array  # shape (rows, 1)
    relative_error: float  # ‖T − matrix‖ / ‖T‖, in the Frobenius norm
    max_error: float


def check_density(density: object) -> None:
    if not isinstance(density, numbers.Real) or not 0 < float(density) <= 1:
        raise CompileError(f"density must be above 0 and at most 1, not {density!r}")


def quantize_matrix(T: object, density: float, levels: int, per_row: bool) -> Quantized:
    """Keep the largest `density` of all entries, and round them to `levels` non-zero multiples of a scale.

    The codes are ±1 ... ±levels/2, so levels=2 is ternary; or 1 ... levels if all entries have one sign.
    """
    levels = whole_number("levels", levels, 1, 2**16)
    check_density(density)
    given = as_matrix(T)
    original = given.csr.astype(np.float64)
    rows, columns = original.shape
    unit = np.abs(original.data).max(initial=0) or 1.0  # so that no square overflows
    kept = np.sort(np.argsort(-np.abs(original.data), kind="stable")[: round(density * rows * columns)])
    values, row_of = original.data[kept], owners_of(np.diff(original.indptr))[kept]
    largest: Array = np.full(len(values), levels)
    if np.any(values > 0) and np.any(values < 0):
        if levels == 1:
            raise CompileError("T has entries of both signs, which levels=1 cannot hold; use levels=2")
        largest = (levels + (values > 0)) // 2
    sizes, steps = _fit(
        np.abs(values) / unit, largest, row_of if per_row else 0 * row_of, rows if per_row else 1
    )

    dtype = np.float32 if given.dtype in (np.float16, np.float32) else np.float64
    scale = _short(np.broadcast_to(steps * unit, rows).astype(dtype), levels)
    signed = np.where(values < 0, -sizes, sizes)
    at = row_of, original.indices[kept]
    codes = scipy.sparse.csr_array((narrowest(np.append(signed, -1))[:-1], at), shape=original.shape)
    matrix = scipy.sparse.csr_array((signed.astype(dtype) * scale[row_of], at), shape=original.shape)
    errors = np.abs((original - matrix).data)
    relative = float(np.linalg.norm(errors / unit) / (np.linalg.norm(original.data / unit) or 1))
    if not scipy.sparse.issparse(T):
        matrix, codes = matrix.toarray(), codes.toarray()
    return Quantized(matrix, codes, scale[:, None], relative, float(errors.max(initial=0)))


def _fit(sizes: Array, largest: Array, group: Array, groups: int) -> tuple[Array, Array]:
    """Alternate rounding and least squares. Returns each entry's code and each group's step."""
    steps = np.zeros(groups)
    np.maximum.at(steps, group, sizes / largest)
    for _ in range(_FIT_ROUNDS):
        steps[steps == 0] = 1
        codes = np.clip(np.rint(sizes / steps[group]), 1, largest)
        steps = np.bincount(group, codes * sizes, groups) / np.maximum(
            np.bincount(group, codes**2, groups), 1
        )
    return codes.astype(np.int64), np.where(steps == 0, 1, steps)


def _short(scale: Array, levels: int) -> Array:
    """Drop the last few bits, so that every scale × code is exact and the scale can be factored out again."""
    fractions, exponents = np.frexp(scale)
    bits = np.finfo(scale.dtype).nmant + 1 - (levels - 1).bit_length()
    short: Array = np.ldexp(np.rint(np.ldexp(fractions, bits)), exponents - bits)
    return short
