"""Recovers, exactly, the matrix that a sum list computes."""

from fractions import Fraction

import numpy as np
import scipy.sparse

from cse_compiler.base.arrays import Array, number_values
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.sum_list import SumList
from cse_compiler.ir.matrix import Matrix, Sparse

# Products of two residues fit int64.
_PRIMES = (2_147_483_629, 2_147_483_587, 2_147_483_579)


def flat_sum_list(matrix: Matrix) -> SumList:
    """The sum list without shared sums."""
    csr = matrix.csr
    rows, columns = csr.shape
    return SumList(
        rows, columns, matrix.dtype, csr.indptr.astype(np.int64), csr.indices.astype(np.int64), csr.data
    )


def matrix_of(sum_list: SumList) -> Matrix:
    """Each entry is the exact sum over all paths, rounded once to the sum list's element type."""
    if not sum_list.shared and _is_sorted(sum_list):
        csr = _terms(sum_list)
    else:
        csr = _multiply_out(sum_list)
        # Machine arithmetic is nearly always exact here; residues tell when it was not.
        if not (
            np.isfinite(csr.data).all() and same_matrix(sum_list, flat_sum_list(Matrix(csr, sum_list.dtype)))
        ):
            csr = _multiply_out_exactly(sum_list)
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


def flat_with_scales(sum_list: SumList) -> tuple[SumList, Array | None]:
    """Undo all sharing, but keep row scales apart."""
    unscaled, scales = sum_list.without_row_scales()
    if scales is None:
        return flattened(sum_list), None
    if not unscaled.shared and _is_sorted(unscaled):
        return unscaled, scales
    flat = flattened(unscaled)
    return (flat, scales) if same_matrix(flat, unscaled) else (flattened(sum_list), None)


def _is_sorted(sum_list: SumList) -> bool:
    return bool(np.all((np.diff(sum_list.sources) > 0) | (np.diff(sum_list.owners) > 0)))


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


def same_matrix(first: SumList, second: SumList) -> bool:
    """Exactly, with no rounding: both are evaluated at a random point, modulo each of three primes."""
    random = np.random.default_rng(0)
    for prime in _PRIMES:
        point = random.integers(prime, size=first.columns)
        if not np.array_equal(_evaluate(first, point, prime), _evaluate(second, point, prime)):
            return False
    return True


def _evaluate(sum_list: SumList, point: Array, prime: int) -> Array:
    weights = _residues(sum_list.weights, prime)
    values = np.concatenate([point, np.zeros(sum_list.shared + sum_list.rows, np.int64)])
    for sums in sum_list.sum_layers:
        terms = sum_list.terms_of(sums)
        products = weights[terms] * values[sum_list.sources[terms]] % prime
        values[sum_list.columns + sums] = sum_list.reduce(np.add, sums, products) % prime
    return values[sum_list.signals :]


def _residues(weights: Array, prime: int) -> Array:
    if weights.dtype.kind != "f":
        return weights % prime
    fractions, exponents = np.frexp(weights)
    distinct, which = number_values(exponents)
    powers = np.array([pow(2, exponent - 53, prime) for exponent in distinct.tolist()], np.int64)
    residues: Array = np.ldexp(fractions, 53).astype(np.int64) % prime * powers[which] % prime
    return residues
