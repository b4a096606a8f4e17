"""The matrix as a grid of shades, for the page to paint."""

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.ir.matrix import Sparse

SHADES = 7
_MOST_CELLS = 2**20
_LONGEST_SIDE = 2**13


def block_for(shape: tuple[int, int]) -> tuple[int, int]:
    """How many rows and columns share a cell: one of each, unless the matrix is big."""
    block, sides = np.ones(2, np.int64), np.array(shape)
    while (cells := -(-sides // block)).max() > _LONGEST_SIDE or cells.prod() > _MOST_CELLS:
        block[cells.argmax()] *= 2
    return int(block[0]), int(block[1])


def shades_of(matrix: Sparse, block: tuple[int, int]) -> Array:
    """From -SHADES to SHADES: a cell's weight, with the sign of its sum. Only an empty cell is 0."""
    entries = matrix.tocoo()
    height, width = (-(-side // step) for side, step in zip(matrix.shape, block, strict=True))
    cell = entries.row.astype(np.int64) // block[0] * width + entries.col // block[1]
    values = entries.data.astype(np.float64)
    values /= np.abs(values).max(initial=1e-300)
    weight, net, count = (np.bincount(cell, one, height * width) for one in (np.abs(values), values, None))
    shades = np.maximum(np.ceil(SHADES * (weight / weight.max(initial=1))), count > 0)
    signed: Array = np.where(net < 0, -shades, shades).astype(np.int8)
    return signed.reshape(height, width)
