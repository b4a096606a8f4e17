"""Real factors as the fixed-point multipliers of an output stage."""

from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.ir.output_stage import OutputStage

ADDITION_HEADROOM = 2**20  # by which TFLite scales codes up before it adds them


def half_away(values: Any) -> Array:
    whole = np.trunc(values)
    return np.asarray(whole + np.sign(values) * (np.abs(values - whole) >= 0.5))


def fixed_point(factor: Any) -> OutputStage:
    """Multiplies by a 31-bit fraction and a power of two."""
    fraction, shift = np.frexp(np.asarray(factor, np.float64))
    multiplier = half_away(fraction * 2**31).astype(np.int64)
    carry, vanishes = multiplier == 2**31, shift < -31
    return OutputStage(
        multiplier=np.where(vanishes, 0, multiplier >> carry), shift=np.where(vanishes, 0, shift + carry)
    )
