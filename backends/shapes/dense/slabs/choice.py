"""Whether `dense` makes an integer slab or one of its general kernels."""

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.dense import cost, emitter, float_slab
from cse_compiler.backends.shapes.dense.slabs.bit_planes import BitPlanes, bit_planes, emit_bit_planes
from cse_compiler.backends.shapes.dense.slabs.emitter import emit_slab
from cse_compiler.backends.shapes.dense.slabs.layout import SlabLayout, slab_layout
from cse_compiler.base.arrays import Array, is_whole
from cse_compiler.ir.code_matrix import CodeMatrix
from cse_compiler.ir.ranges import Interval
from cse_compiler.ir.sum_list import SumList

_THIN = 32  # with fewer rows or columns, lanes may do better along a row or across the batch
_HEAD_START = 1.25  # for being fast at every batch


def cycles(profile: Profile, job: Job) -> float:
    layout = _chosen(profile.flat, job)
    return layout.cycles(job.batch) if layout else cost.cycles(profile, job)


def emit(flat: SumList, job: Job) -> Program:
    if not (layout := _chosen(flat, job)):
        return emitter.emit(flat, job)
    codes = np.zeros((flat.rows, flat.columns), np.int16)
    codes[flat.owners, flat.sources] = flat.weights
    return _emit(flat, codes, layout)


def emit_codes(matrix: CodeMatrix, job: Job) -> Program | None:
    if job.is_float and min(matrix.codes.shape) >= _THIN:
        program = Program(matrix, job, vectors=float_slab.VECTORS)
        program.executed_adders = matrix.rows * (matrix.columns - 1)
        return float_slab.emit_float_slab(program, matrix.codes)
    planes = bit_planes(matrix.rows, matrix.columns, matrix.span, not matrix.codes.all(), job)
    layout = planes or slab_layout(matrix.rows, matrix.columns, matrix.span, job)
    return _emit(matrix, matrix.codes, layout) if layout and min(matrix.codes.shape) >= _THIN else None


def _emit(source: SumList | CodeMatrix, codes: Array, layout: SlabLayout | BitPlanes) -> Program:
    if isinstance(layout, BitPlanes):
        return emit_bit_planes(source, codes, layout)
    return emit_slab(source, codes, layout)


def _chosen(flat: SumList, job: Job) -> SlabLayout | BitPlanes | None:
    weights = flat.weights
    if job.is_float or not len(weights) or not is_whole(weights):
        return None
    has_zeros = len(weights) < flat.rows * flat.columns
    ends = [int(weights.min()), int(weights.max()), *[0] * has_zeros]
    span = Interval(min(ends), max(ends))
    if planes := bit_planes(flat.rows, flat.columns, span, has_zeros, job):
        return planes
    layout = slab_layout(flat.rows, flat.columns, span, job)
    if not layout or min(flat.rows, flat.columns) >= _THIN:
        return layout
    return layout if layout.cycles(job.batch) <= _HEAD_START * cost.cycles(Profile(flat, True), job) else None
