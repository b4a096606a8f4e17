"""Moves row scales between the output stage and the sums.

    in the stage:  y0 = x0 - x1, scale 3        in the sums:  s = x0 - x1;  y0 = 3·s

Backends want the first form. The second is what networkx, the text form and the searches know.
"""

from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import starts_of
from cse_compiler.ir.sum_list import NO_TABLE, SumList


def scales_in_stage(sum_list: SumList) -> SumList:
    """Takes the factor out of each row that is just a constant times a sum of its own."""
    shared, columns = sum_list.shared, sum_list.columns
    if sum_list.stage.scale is not None or not shared:
        return sum_list
    rows = np.flatnonzero(sum_list.lengths[shared:] == 1)
    terms = sum_list.starts[shared + rows]
    private = (sum_list.sources[terms] >= columns) & (sum_list.uses[sum_list.sources[terms]] == 1)
    if sum_list.tables is not None:
        private &= sum_list.tables[terms] == NO_TABLE
    rows, terms = rows[private], terms[private]
    if not len(rows):
        return sum_list
    scale = np.ones(sum_list.rows, sum_list.weights.dtype)
    scale[rows] = sum_list.weights[terms]
    moved = sum_list.sources[terms] - columns
    row_sums = np.arange(shared, shared + sum_list.rows)
    row_sums[rows] = moved
    return sum_list.reordered(np.setdiff1d(np.arange(shared), moved), row_sums).with_scale(scale)


def scales_in_sums(sum_list: SumList) -> SumList:
    if (scale := sum_list.stage.scale) is None:
        return sum_list
    shared, tables = sum_list.shared, sum_list.tables
    scaled = np.flatnonzero((scale != 1) & (sum_list.lengths[shared:] > 0))
    extended = replace(
        sum_list.with_scale(None),
        rows=0,
        starts=starts_of(np.concatenate([sum_list.lengths, np.ones(len(scaled), np.int64)])),
        sources=np.concatenate([sum_list.sources, sum_list.signals + scaled]),
        weights=np.concatenate([sum_list.weights, scale[scaled]]),
        tables=None if tables is None else np.concatenate([tables, np.full(len(scaled), NO_TABLE)]),
    )
    rows = shared + np.arange(sum_list.rows)
    now_shared = np.concatenate([np.arange(shared), rows[scaled]])
    rows[scaled] = shared + sum_list.rows + np.arange(len(scaled))
    return replace(extended.reordered(now_shared, rows), rows=sum_list.rows)
