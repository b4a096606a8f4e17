"""The constants of byte tables: each row's codes, and what its total starts from."""

import numpy as np

from cse_compiler.backends.shapes.table.byte_slab.layout import ByteTableLayout
from cse_compiler.base.arrays import Array
from cse_compiler.ir.code_matrix import CodeMatrix, row_blocks


def packed_codes(matrix: CodeMatrix, layout: ByteTableLayout, code_lanes: list[int]) -> Array:
    """In the order of reading: block, sweep, vector of rows, table, lane."""
    place_of = np.zeros(256, np.uint8)
    place_of[list(layout.alphabet)] = range(len(layout.alphabet))
    translation, row_of_lane = place_of.tobytes(), np.argsort(code_lanes)
    packed = np.empty(layout.row_vectors * layout.lanes * layout.tables, np.uint8)
    height = layout.block * layout.lanes
    for first in range(0, matrix.rows, height):
        weights = matrix.codes[first : first + height]
        places = np.frombuffer(weights.tobytes().translate(translation), np.uint8).reshape(weights.shape)
        codes = np.zeros((len(weights) + -len(weights) % layout.lanes, layout.tables), np.uint8)
        for slot, stride in enumerate(layout.strides.tolist()):
            part = places[:, slot :: layout.width]
            codes[: len(part), : part.shape[1]] += part * np.uint8(stride)
        codes = codes.reshape(-1, layout.lanes, layout.sweeps, layout.at_once)[:, row_of_lane]
        if layout.pieces == 3:  # an odd table's third piece is the upper half of the shared register
            codes[..., 1::2] += (codes[..., 1::2] & 64) >> 1
        packed[first * layout.tables :][: codes.size] = codes.transpose(2, 0, 3, 1).ravel()
    return packed


def first_totals(matrix: CodeMatrix, layout: ByteTableLayout) -> Array:
    """What was taken off a row's entries. A padding column has the first weight and the least x."""
    padding = (layout.tables * layout.width - matrix.columns) * min(layout.alphabet[0], 0)
    totals = np.zeros(layout.row_vectors * layout.lanes, np.int64)
    for rows in row_blocks(matrix.rows, matrix.columns):
        weights = matrix.codes[rows]
        net, negative = (part.sum(axis=1, dtype=np.int64) for part in (weights, weights * (weights < 0)))
        totals[rows] = layout.job.x_range.low * net + layout.span * (negative + padding)
    return totals.astype(np.int32)
