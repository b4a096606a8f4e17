"""The constants of byte tables: each row's codes, and what its total starts from."""

import numpy as np

from cse_compiler.backends.microkernels.table.bytes.layout import ByteTableLayout
from cse_compiler.base.arrays import Array
from cse_compiler.ir.code_matrix import row_blocks
from cse_compiler.ir.table_matrix import TableMatrix


def packed_codes(matrix: TableMatrix, layout: ByteTableLayout, code_lanes: list[int]) -> Array:
    """In the order of reading: block, sweep, vector of rows, table, lane."""
    indices, row_of_lane = matrix.renumbered(matrix.entry_digits @ layout.strides)[0], np.argsort(code_lanes)
    packed = np.empty(layout.row_vectors * layout.lanes * layout.tables, np.uint8)
    height = layout.block * layout.lanes
    for first in range(0, matrix.rows, height):
        block = indices[first : first + height]
        codes = np.pad(block, ((0, -len(block) % layout.lanes), (0, layout.tables - matrix.tables)))
        codes = codes.reshape(-1, layout.lanes, layout.sweeps, layout.at_once)[:, row_of_lane]
        if layout.pieces == 3:  # an odd table's third piece is the upper half of the shared register
            codes[..., 1::2] += (codes[..., 1::2] & 64) >> 1
        packed[first * layout.tables :][: codes.size] = codes.transpose(2, 0, 3, 1).ravel()
    return packed


def first_totals(matrix: TableMatrix, layout: ByteTableLayout) -> Array:
    """What was taken off a row's entries. A padding column has the first weight and the least x."""
    weights = np.array(layout.alphabet)[matrix.entry_digits]
    taken = layout.job.x_range.low * weights + layout.span * np.minimum(weights, 0)  # [entry, slot]
    padding = (layout.tables * layout.width - matrix.columns) * layout.span * min(layout.alphabet[0], 0)
    beyond = (matrix.tables * layout.width - matrix.columns) * taken[0, 0]  # the last table's own padding
    totals, by_entry = np.zeros(layout.row_vectors * layout.lanes, np.int64), taken.sum(axis=1)
    for rows in row_blocks(matrix.rows, matrix.tables):
        totals[rows] = by_entry.take(matrix.indices[0, rows]).sum(axis=1) - beyond + padding
    return totals.astype(np.int32)
