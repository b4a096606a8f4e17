"""Emits the functions of libm in plain float32 arithmetic, so that they vectorize and need no library.

They have numpy's names, and are within a few units of the last place. A comparison in the code holds where a
side is NaN, so each choice below is written such that a NaN stays one.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.special

_VANISHES, _OVERFLOWS = -104.0, 89.0  # their exponentials round to zero, and to infinity
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest whole number in the low bits
_LN2_HEAD = 355 / 512  # so short that its multiples are exact
_SIGN, _FRACTION_BITS = -(2**31), 23
_LEAST_NORMAL = 2.0**-126


def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return chosen.where(condition, otherwise)


def clip(x: Any, low: Any, high: Any) -> Any:
    x = x if low is None else x.at_least(low)
    return x if high is None else x.at_most(high)


def abs(x: Any) -> Any:
    return (x.view(np.int32) & ~_SIGN).view(np.float32)


def copysign(size: Any, x: Any) -> Any:
    return (abs(x.coerce(size)).view(np.int32) | (x.view(np.int32) & _SIGN)).view(np.float32)


def isnan(x: Any) -> Any:
    return x.differs(x)


def sign(x: Any) -> Any:
    return x.where(x.equals(0), copysign(1, x))


def rint(x: Any) -> Any:
    """From 2**23 on every float is whole, so adding that rounds."""
    size = abs(x)
    return x.where(size >= 2**23, copysign((size + 2**23) - 2**23, x))


def floor(x: Any) -> Any:
    nearest = rint(x)
    return (nearest - 1).where(x < nearest, nearest)


def ceil(x: Any) -> Any:
    nearest = rint(x)
    return (nearest + 1).where(nearest < x, nearest)


def exp(x: Any, correction: Any = None) -> Any:
    """e**(x + correction), where the correction is tiny."""
    rest, first, second = _split_exponential(x.at_most(_OVERFLOWS), correction)
    return (rest + 1) * first * second


def expm1(x: Any) -> Any:
    """Only for x ≤ 0."""
    rest, first, second = _split_exponential(x)
    power = first * second
    return (power - 1).plus_product(power, rest)


def _split_exponential(x: Any, correction: Any = None) -> tuple[Any, Any, Any]:
    """With n the whole number nearest to x / ln 2, and r = x − n × ln 2, e**x is e**r × 2**n.

    Returns e**r − 1 from Taylor's series, and 2**n as two factors, since it may be no normal float itself.
    """
    x = x.at_least(_VANISHES)
    shifted = x * math.log2(math.e) + _ROUNDER
    n, bits = shifted - _ROUNDER, shifted.view(np.int32)
    r = x.plus_product(n, -_LN2_HEAD).plus_product(n, _LN2_HEAD - math.log(2))
    if correction is not None:
        r += correction.where(x.compare(">", _VANISHES), 0)
    first, second = ((half + 127 << _FRACTION_BITS).view(np.float32) for half in (bits >> 1, bits + 1 >> 1))
    return r * _polynomial(r, [1 / math.factorial(degree) for degree in range(1, 8)]), first, second


def expit(x: Any) -> Any:
    """With p = e**−|x|, which cannot overflow: p / (p + 1) below zero, and else 1 / (p + 1)."""
    power = exp(0 - abs(x))
    return power.where(x < 0, 1) / (power + 1)


def tanh(x: Any) -> Any:
    less_one = expm1(abs(x) * -2)
    return copysign(less_one / (less_one + 2), x)


def log(x: Any) -> Any:
    """x is m × 2**n with m between √½ and √2, so that the series for ln m is short."""
    is_tiny = x < _LEAST_NORMAL
    bits = (x * 2**24).where(is_tiny, x).view(np.int32)
    n = bits - int(np.float32(math.sqrt(0.5)).view(np.int32)) >> _FRACTION_BITS
    m = (bits - (n << _FRACTION_BITS)).view(np.float32)
    exponent = (n - 24).where(is_tiny, n).to(np.float32)
    y = _log_of_ratio((m - 1) / (m + 1), 5).plus_product(exponent, math.log(2))
    return _outside_domain(x, x.coerce(-np.inf).where(x.equals(0), y))


def log1p(x: Any) -> Any:
    """Only for x from 0 to 1."""
    return _log_of_ratio(x / (x + 2), 8)


def _log_of_ratio(s: Any, terms: int) -> Any:
    """ln((1 + s) / (1 − s))."""
    return s * _polynomial(s * s, [2 / (2 * term + 1) for term in range(terms)])


def sqrt(x: Any) -> Any:
    """Halving the exponent gives a first 1 / √x. Newton's method refines that, and at last the root."""
    is_tiny = x < 2.0**-64
    scaled = (x * 2.0**64).where(is_tiny, x)
    inverse = (0x5F375A86 - (scaled.view(np.int32) >> 1)).view(np.float32)
    for _ in range(2):
        inverse *= 1.5 - scaled * inverse * inverse * 0.5
    root = scaled * inverse
    root = root.plus_product(inverse * 0.5, scaled.plus_product(root, 0 - root))
    return _outside_domain(x, (root * 2.0**-32).where(is_tiny, root))


def _outside_domain(x: Any, y: Any) -> Any:
    return x.coerce(np.nan).where(x < 0, x.where(x.equals(np.inf), y))


def erfc(x: Any) -> Any:
    size = abs(x)
    t = 2 / (size + 2)
    tail = t * exp(_polynomial(t * 2 - 1, _erfc_coefficients()) - size * size)
    return (2 - tail).where(x < 0, tail)


@cache
def _erfc_coefficients() -> list[float]:
    """With t = 2 / (x + 2), the logarithm of erfc(x) × e**(x²) / t is smooth from x = 0 to infinity."""

    def wanted(u: Any) -> Any:
        return np.log(scipy.special.erfcx(4 / (u + 1) - 2) * 2 / (u + 1))

    series = np.polynomial.chebyshev.chebinterpolate(wanted, 11)
    return [*map(float, np.polynomial.chebyshev.cheb2poly(series))]


def erf(x: Any) -> Any:
    """Near zero, 1 − erfc(x) would lose digits, so Taylor's series takes over."""
    taylor = [2 / math.sqrt(math.pi) * (-1) ** n / math.factorial(n) / (2 * n + 1) for n in range(6)]
    return (x * _polynomial(x * x, taylor)).where(abs(x) < 0.5, copysign(1 - erfc(abs(x)), x))


def sin(x: Any) -> Any:
    return _sine(x, 0)


def cos(x: Any) -> Any:
    return _sine(x, 0.5)


def _sine(x: Any, half_turns: float) -> Any:
    """sin(x + half_turns × π), for |x| up to a million.

    It takes a multiple of π off x. Both are cut into pieces of about 12 bits, whose products are exact.
    """
    shifted = (x * (1 / math.pi) + half_turns) + _ROUNDER
    count, rest = shifted - _ROUNDER - half_turns, math.pi
    high = (count + _ROUNDER * 2048) - _ROUNDER * 2048
    for bits in 9, 20, 31, 53:
        piece = math.floor(rest * 2**bits) / 2**bits
        x, rest = x - high * piece - (count - high) * piece, rest - piece
    r = clip(x, -2, 2)
    y = r * _polynomial(r * r, [(-1) ** n / math.factorial(2 * n + 1) for n in range(7)])
    return (y.view(np.int32) ^ (shifted.view(np.int32) << 31)).view(np.float32)


def _polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    """From the constant term up, by Horner's rule."""
    total = x.coerce(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = x.coerce(coefficient).plus_product(total, x)
    return total
