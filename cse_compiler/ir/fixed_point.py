"""Which floats are fixed-point numbers. Every float is a binary fraction, so the line is drawn by length."""

import numpy as np

from cse_compiler.base.arrays import Array

MAX_FRACTION_BITS = 30
MAX_SIGNIFICANT_BITS = 20  # a rounded float32 has 24


def fraction_bits(values: Array) -> int | None:
    """The least f for which every value × 2**f is an int64; None if they are not fixed-point."""
    if values.dtype.kind != "f":
        return 0
    fractions = values[values != np.rint(values)]
    if np.any(np.ldexp(np.frexp(fractions)[0], MAX_SIGNIFICANT_BITS) % 1):
        return None
    for bits in range(MAX_FRACTION_BITS + 1):
        if not np.any(np.ldexp(fractions, bits) % 1):
            return bits if np.abs(values).max(initial=0) < 2.0 ** (63 - bits) else None
    return None
