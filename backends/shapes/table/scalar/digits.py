"""Writes every weight with a few kinds of digit, so that one table serves many columns.

    weight = low + Σ over planes p of radix^p × levels[digit p]

Ternary weights are one plane with low = −1 and the levels 0, 1, 2. Weights of 4 bits can be four planes with
low = −8 and the levels 0, 1. All planes fetch from the same tables, and no weight is ever multiplied.
"""

from dataclasses import dataclass

import numpy as np

from cse_compiler.base.arrays import Array, distinct
from cse_compiler.ir.sum_list import SumList

_MOST_LEVELS = 32
_WIDEST_SPAN = 2**16


@dataclass(frozen=True)
class Digits:
    low: int
    levels: tuple[int, ...]  # rising from 0, and evenly spaced if there are several planes
    planes: int

    @property
    def radix(self) -> int:
        return len(self.levels)

    def of(self, weights: Array) -> Array:
        """The digits along a new first axis, the most significant first."""
        above = weights - self.low
        if self.planes == 1:
            return np.searchsorted(self.levels, above).astype(np.uint8)[None]
        steps, powers = above // self.levels[1], range(self.planes - 1, -1, -1)
        return np.stack([(steps // self.radix**power % self.radix).astype(np.uint8) for power in powers])


def ways_to_write(flat: SumList) -> list[Digits]:
    """None if the weights are all alike, or too many and too far apart."""
    has_zero = len(flat.weights) < flat.rows * flat.columns
    values = [int(value) for value in distinct(np.append(flat.weights, [0] * has_zero).astype(np.int64))]
    if len(values) < 2 or values[-1] - values[0] >= _WIDEST_SPAN:
        return []
    low, above = values[0], tuple(value - values[0] for value in values)
    ways = [Digits(low, above, 1)] if len(values) <= _MOST_LEVELS else []
    step = int(np.gcd.reduce(above))
    for radix in 2, 3, 4:
        planes = len(np.base_repr(above[-1] // step, radix))
        if planes > 1:
            ways.append(Digits(low, tuple(range(0, radix * step, step)), planes))
    return ways
