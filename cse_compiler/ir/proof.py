"""Proves two sum lists equal without multiplying them out.

Two different matrices agree on a random vector of 31-bit numbers with a chance of at most 2**−31.
Three such vectors are tried, in exact arithmetic.
"""

import numpy as np

from cse_compiler.base.arrays import Array, is_whole, number_values
from cse_compiler.ir.ranges import masses
from cse_compiler.ir.row_scales import scales_in_sums
from cse_compiler.ir.sum_list import SumList

# Products of two residues fit int64.
_PRIMES = (2_147_483_629, 2_147_483_587, 2_147_483_579)


def same_matrix(first: SumList, second: SumList) -> bool:
    """Exactly, with no rounding."""
    if (first.rows, first.columns) != (second.rows, second.columns):
        return False
    both = scales_in_sums(first), scales_in_sums(second)
    if _same_terms(*both):
        return True
    points = np.random.default_rng(0).integers(min(_PRIMES), size=(len(_PRIMES), first.columns))
    small = all(
        is_whole(one.weights) and masses(one).max() < 2**31 for one in both
    )  # int64 is exact, and quick
    evaluate = _evaluate_whole if small else _evaluate_modulo
    return all(
        np.array_equal(evaluate(both[0], point, prime), evaluate(both[1], point, prime))
        for point, prime in zip(points, _PRIMES, strict=True)
    )


def _same_terms(first: SumList, second: SumList) -> bool:
    return first.weights.dtype == second.weights.dtype and all(
        np.array_equal(getattr(first, name), getattr(second, name))
        for name in ("starts", "sources", "weights")
    )


def _evaluate_whole(sum_list: SumList, point: Array, prime: int) -> Array:
    return sum_list.evaluate(point, sum_list.weights.astype(np.int64, copy=False))[sum_list.signals :]


def _evaluate_modulo(sum_list: SumList, point: Array, prime: int) -> Array:
    weights = _residues(sum_list.weights, prime)
    values = np.concatenate([point, np.zeros(sum_list.shared + sum_list.rows, np.int64)])
    for sums in sum_list.sum_layers:
        terms = sum_list.terms_of(sums)
        products = weights[terms] * values[sum_list.sources[terms]] % prime
        values[sum_list.columns + sums] = sum_list.reduce(np.add, sums, products) % prime
    return values[sum_list.signals :]


def _residues(weights: Array, prime: int) -> Array:
    """A float is a whole number times a power of two, and 2 has an inverse modulo the prime."""
    if weights.dtype.kind != "f":
        return weights % prime
    fractions, exponents = np.frexp(weights)
    distinct, which = number_values(exponents)
    powers = np.array([pow(2, exponent - 53, prime) for exponent in distinct.tolist()], np.int64)
    residues: Array = np.ldexp(fractions, 53).astype(np.int64) % prime * powers[which] % prime
    return residues
