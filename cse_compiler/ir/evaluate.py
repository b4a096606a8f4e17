"""Recovers, exactly, the matrix that a network computes."""

from fractions import Fraction

import numpy as np
import scipy.sparse

from cse_compiler.arrays import Array, number_values
from cse_compiler.errors import CompileError
from cse_compiler.ir.network import Network
from cse_compiler.matrix import Matrix, Sparse

# Products of two residues fit int64.
_PRIMES = (2_147_483_629, 2_147_483_587, 2_147_483_579)


def flat_network(matrix: Matrix) -> Network:
    """The network without shared sums."""
    csr = matrix.csr
    rows, columns = csr.shape
    return Network(
        rows, columns, matrix.dtype, csr.indptr.astype(np.int64), csr.indices.astype(np.int64), csr.data
    )


def matrix_of(network: Network) -> Matrix:
    """Each entry is the exact sum over all paths, rounded once to the network's element type."""
    if not network.shared and _is_sorted(network):
        csr = _terms(network)
    else:
        csr = _multiply_out(network)
        # Machine arithmetic is nearly always exact here; residues tell when it was not.
        if not (
            np.isfinite(csr.data).all() and same_matrix(network, flat_network(Matrix(csr, network.dtype)))
        ):
            csr = _multiply_out_exactly(network)
    dtype = network.dtype
    with np.errstate(over="ignore"):
        typed = csr.data.astype(dtype)
    if dtype.kind == "f" and np.isfinite(typed).all():
        csr.data = typed.astype(np.float64)
    elif not np.array_equal(typed, csr.data):
        dtype = csr.data.dtype  # an edited graph has outgrown T's type
    csr.eliminate_zeros()
    csr.sort_indices()
    return Matrix(csr, dtype)


def flattened(network: Network) -> Network:
    return flat_network(matrix_of(network))


def flat_with_scales(network: Network) -> tuple[Network, Array | None]:
    """Undo all sharing, but keep row scales apart."""
    unscaled, scales = network.without_row_scales()
    if scales is None:
        return flattened(network), None
    if not unscaled.shared and _is_sorted(unscaled):
        return unscaled, scales
    flat = flattened(unscaled)
    return (flat, scales) if same_matrix(flat, unscaled) else (flattened(network), None)


def _is_sorted(network: Network) -> bool:
    return bool(np.all((np.diff(network.sources) > 0) | (np.diff(network.owners) > 0)))


def _terms(network: Network) -> Sparse:
    parts = (network.weights, network.sources, network.starts)
    return scipy.sparse.csr_array(parts, shape=(network.shared + network.rows, network.signals), copy=True)


def _multiply_out(network: Network) -> Sparse:
    terms = _terms(network)
    shared, pending = terms[: network.shared], terms[network.shared :]
    total = pending[:, : network.columns]
    while (pending := pending[:, network.columns :]).nnz:
        pending = pending @ shared
        total = total + pending[:, : network.columns]
    total.sum_duplicates()
    return total


def _multiply_out_exactly(network: Network) -> Sparse:
    starts, sources = network.starts.tolist(), network.sources.tolist()
    weights = [Fraction(weight) for weight in network.weights.tolist()]
    forms: list[dict[int, Fraction]] = [{column: Fraction(1)} for column in range(network.columns)]
    for index in range(network.shared + network.rows):
        form: dict[int, Fraction] = {}
        for term in range(starts[index], starts[index + 1]):
            for column, factor in forms[sources[term]].items():
                form[column] = form.get(column, 0) + weights[term] * factor
        forms.append(form)
    rows = forms[network.signals :]
    number = float if network.weights.dtype.kind == "f" else int
    try:
        values = np.array([number(value) for row in rows for value in row.values()], network.weights.dtype)
    except OverflowError as error:
        raise CompileError("the graph computes a matrix entry beyond 64 bits") from error
    at = [index for index, row in enumerate(rows) for _ in row], [column for row in rows for column in row]
    return scipy.sparse.csr_array((values, at), shape=(network.rows, network.columns))


def same_matrix(first: Network, second: Network) -> bool:
    """Exactly, with no rounding: both are evaluated at a random point, modulo each of three primes."""
    random = np.random.default_rng(0)
    for prime in _PRIMES:
        point = random.integers(prime, size=first.columns)
        if not np.array_equal(_evaluate(first, point, prime), _evaluate(second, point, prime)):
            return False
    return True


def _evaluate(network: Network, point: Array, prime: int) -> Array:
    weights = _residues(network.weights, prime)
    values = np.concatenate([point, np.zeros(network.shared + network.rows, np.int64)])
    for sums in network.sum_layers:
        terms = network.terms_of(sums)
        products = weights[terms] * values[network.sources[terms]] % prime
        values[network.columns + sums] = network.reduce(np.add, sums, products) % prime
    return values[network.signals :]


def _residues(weights: Array, prime: int) -> Array:
    if weights.dtype.kind != "f":
        return weights % prime
    fractions, exponents = np.frexp(weights)
    distinct, which = number_values(exponents)
    powers = np.array([pow(2, exponent - 53, prime) for exponent in distinct.tolist()], np.int64)
    residues: Array = np.ldexp(fractions, 53).astype(np.int64) % prime * powers[which] % prime
    return residues
