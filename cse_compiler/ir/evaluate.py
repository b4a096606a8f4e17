"""Recovers, exactly, the matrix that a sum list computes.

Machine arithmetic is checked modulo three primes, and done again in fractions if it has rounded.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import scipy.sparse

from cse_compiler.base.errors import CompileError
from cse_compiler.ir.matrix import Matrix, Sparse
from cse_compiler.ir.proof import same_matrix
from cse_compiler.ir.row_scales import scales_in_sums
from cse_compiler.ir.sum_list import SumList


def flat_sum_list(matrix: Matrix) -> SumList:
    """The sum list without shared sums."""
    csr = matrix.csr
    rows, columns = csr.shape
    return SumList(
        rows,
        columns,
        matrix.dtype,
        csr.indptr.astype(np.int64),
        csr.indices.astype(np.int64, copy=False),
        csr.data,
    )


def matrix_of(sum_list: SumList) -> Matrix:
    """Each entry is the exact sum over all paths, rounded once to the sum list's element type."""
    csr = _exact_entries(sum_list)
    dtype = sum_list.dtype
    with np.errstate(over="ignore"):
        typed = csr.data.astype(dtype)
    if dtype.kind == "f" and np.isfinite(typed).all():
        csr.data = typed.astype(np.float64)
    elif not np.array_equal(typed, csr.data):
        dtype = csr.data.dtype  # an edited graph has outgrown T's type
    csr.eliminate_zeros()
    csr.sort_indices()
    return Matrix(csr, dtype)


def flattened(sum_list: SumList) -> SumList:
    return flat_sum_list(matrix_of(sum_list))


def unshared(sum_list: SumList) -> SumList:
    """Undo all sharing, but keep the stage's scale."""
    if sum_list.is_flat:
        return sum_list
    if (scale := sum_list.stage.scale) is not None:
        unscaled = sum_list.with_scale(None)
        if same_matrix(flat := flattened(unscaled), unscaled):
            return flat.with_scale(scale)
    return flattened(sum_list)


def computes(sum_list: SumList, matrix: Matrix, rounded: bool) -> bool:
    """Whether the graph's matrix is this one: exactly, or with `rounded`, once rounded to T's type."""
    flat, scale = flat_sum_list(matrix), sum_list.stage.scale
    if scale is not None and sum_list.rows == flat.rows and scale.dtype == flat.weights.dtype:
        # The usual case is quick: T is scale × codes, and the sums compute the codes.
        per_term = np.repeat(scale, flat.lengths)
        with np.errstate(all="ignore"):
            if scale.dtype.kind == "f":
                codes = np.where(per_term == 1, flat.weights, np.rint(flat.weights / per_term))
                fitting = rounded and np.array_equal((codes * per_term).astype(matrix.dtype), flat.weights)
            else:
                codes, rest = np.divmod(flat.weights, per_term)
                fitting = bool(per_term.all()) and not rest.any()
        if fitting and same_matrix(sum_list.with_scale(None), replace(flat, weights=codes)):
            return True
    return same_matrix(sum_list, flat) or (rounded and same_matrix(flattened(sum_list), flat))


def _exact_entries(sum_list: SumList) -> Sparse:
    """In int64, or rounded once to float64."""
    unscaled, scale = sum_list.with_scale(None), sum_list.stage.scale
    if scale is not None and scale.dtype.kind != "f":
        unscaled, scale = scales_in_sums(sum_list), None
    csr = _terms(unscaled) if unscaled.is_flat else _multiply_out(unscaled)
    # Machine arithmetic is nearly always exact here; the proof tells when it was not.
    if unscaled.is_flat or (
        np.isfinite(csr.data).all() and same_matrix(unscaled, flat_sum_list(Matrix(csr, sum_list.dtype)))
    ):
        if scale is not None:
            with np.errstate(over="ignore"):
                csr.data *= np.repeat(scale, np.diff(csr.indptr))
        if np.isfinite(csr.data).all():
            return csr
    return _multiply_out_exactly(scales_in_sums(sum_list))


def _terms(sum_list: SumList) -> Sparse:
    parts = (sum_list.weights, sum_list.sources, sum_list.starts)
    return scipy.sparse.csr_array(parts, shape=(sum_list.shared + sum_list.rows, sum_list.signals), copy=True)


def _multiply_out(sum_list: SumList) -> Sparse:
    terms = _terms(sum_list)
    shared, pending = terms[: sum_list.shared], terms[sum_list.shared :]
    total = pending[:, : sum_list.columns]
    while (pending := pending[:, sum_list.columns :]).nnz:
        pending = pending @ shared
        total = total + pending[:, : sum_list.columns]
    total.sum_duplicates()
    return total


def _multiply_out_exactly(sum_list: SumList) -> Sparse:
    starts, sources = sum_list.starts.tolist(), sum_list.sources.tolist()
    weights = [Fraction(weight) for weight in sum_list.weights.tolist()]
    forms: list[dict[int, Fraction]] = [{column: Fraction(1)} for column in range(sum_list.columns)]
    for index in range(sum_list.shared + sum_list.rows):
        form: dict[int, Fraction] = {}
        for term in range(starts[index], starts[index + 1]):
            for column, factor in forms[sources[term]].items():
                form[column] = form.get(column, 0) + weights[term] * factor
        forms.append(form)
    rows = forms[sum_list.signals :]
    number = float if sum_list.weights.dtype.kind == "f" else int
    try:
        values = np.array([number(value) for row in rows for value in row.values()], sum_list.weights.dtype)
    except OverflowError as error:
        raise CompileError("the graph computes a matrix entry beyond 64 bits") from error
    at = [index for index, row in enumerate(rows) for _ in row], [column for row in rows for column in row]
    return scipy.sparse.csr_array((values, at), shape=(sum_list.rows, sum_list.columns))
