"""Finds a matrix's diagonals."""

from dataclasses import dataclass

import numpy as np

from cse_compiler.base.arrays import Array, distinct
from cse_compiler.ir.sum_list import SumList

TILE_VECTORS = 64
_LEAST_FILL = 0.2


@dataclass(frozen=True, eq=False)
class Diagonals:
    """y[r] = Σ weights[d, r] × x[r + offsets[d]].

    [[1, 0, 2, 0], [0, 3, 0, 4]] has the offsets 0 and 2, and the weights [[1, 3], [2, 4]].
    """

    offsets: Array
    weights: Array
    columns: int

    @property
    def rows(self) -> int:
        return int(self.weights.shape[1])

    @property
    def margins(self) -> tuple[int, int]:
        """How far the diagonals run out of x at each end. If they do, x is copied to where there is room."""
        return max(0, -int(self.offsets[0])), max(0, int(self.offsets[-1]) + self.rows - self.columns)


@dataclass(frozen=True, eq=False)
class DiagonalLayout:
    diagonals: Diagonals
    height: int  # rows that are summed together. The last block overlaps the one before.
    is_unrolled: bool
    by_words: bool = False  # Arm's DSP instructions take the four rows from one word

    @property
    def blocks(self) -> int:
        return -(-self.diagonals.rows // self.height)


def diagonals_of(flat: SumList) -> Diagonals | None:
    """None unless they hold at most half of the matrix's entries, and are fairly full."""
    if flat.rows < 2 or not len(flat.sources) or 2 * flat.lengths.max() > flat.columns:
        return None
    owners = flat.owners
    offsets = distinct(flat.sources - owners)
    if 2 * len(offsets) > flat.columns or len(owners) < _LEAST_FILL * len(offsets) * flat.rows:
        return None
    weights = np.zeros((len(offsets), flat.rows), flat.weights.dtype)
    weights[np.searchsorted(offsets, flat.sources - owners), owners] = flat.weights
    return Diagonals(offsets, weights, flat.columns)
