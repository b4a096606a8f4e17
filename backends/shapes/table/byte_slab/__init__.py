"""Tables of bytes in vector registers, which hold every sum of a few columns. They need no graph."""

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.shapes.table.byte_slab.emitter import emit
from cse_compiler.backends.shapes.table.byte_slab.layout import ByteTableLayout, applies, best_layout
from cse_compiler.base.arrays import distinct
from cse_compiler.ir.code_matrix import CodeMatrix, row_blocks
from cse_compiler.ir.sum_list import SumList

__all__ = ["ByteTableLayout", "emit_codes", "layout_of_codes", "layout_of_graph"]


def layout_of_graph(flat: SumList, job: Job) -> ByteTableLayout | None:
    if not applies(job) or flat.shared or not len(flat.weights):
        return None
    zero = [0] * (len(flat.weights) < flat.rows * flat.columns)
    return best_layout(flat.rows, flat.columns, np.union1d(distinct(flat.weights), zero), job)


def layout_of_codes(matrix: CodeMatrix, job: Job) -> ByteTableLayout | None:
    if not applies(job):
        return None
    missing = set(range(matrix.span.low, matrix.span.high + 1))
    for rows in row_blocks(matrix.rows, matrix.columns):
        if missing:
            missing -= set(np.flatnonzero(np.bincount(matrix.codes[rows].view(np.uint8).ravel() ^ 128)) - 128)
    alphabet = sorted(set(range(matrix.span.low, matrix.span.high + 1)) - missing)
    return best_layout(matrix.rows, matrix.columns, np.array(alphabet), job)


def emit_codes(matrix: CodeMatrix, job: Job) -> Program | None:
    layout = layout_of_codes(matrix, job)
    return None if layout is None else emit(matrix, layout)
