"""Brings what the user gave into the form from which the passes start, and finds the kernel's types."""

import numpy as np
import scipy.sparse

from cse_compiler.backends.job import Job
from cse_compiler.base.arrays import is_whole
from cse_compiler.base.limits import check_memory, check_shape
from cse_compiler.compiler.number_rules import (
    checked_input_range,
    hides_rounding,
    kernel_types,
    representable,
)
from cse_compiler.compiler.options import Options
from cse_compiler.ir.code_matrix import CodeMatrix, row_blocks
from cse_compiler.ir.evaluate import flat_sum_list, matrix_of
from cse_compiler.ir.factoring import factored, row_sizes, sliceable
from cse_compiler.ir.forms import Form, written_out
from cse_compiler.ir.graph import Graph, form_of
from cse_compiler.ir.matrix import Matrix, as_matrix
from cse_compiler.ir.output_stage import OutputStage

BIG_ENTRIES = 2**22  # from here on, a term for each non-zero would take too much time and memory
_LEAST_DENSITY = 0.03  # below this, the terms are hardly bigger than a byte for each entry
_EXACT = 2**24


def lowered(source: object, stage: OutputStage, options: Options) -> tuple[Matrix | CodeMatrix, Form, Job]:
    """T, against which the graph is proved later; its graph; and the job. `source` is a matrix or a Graph."""
    form = form_of(source) if isinstance(source, Graph) else _as_codes(source, options)
    if isinstance(form, CodeMatrix) and (job := _job_for_codes(form, stage, options)):
        return form, form, job
    matrix, form = term_by_term(source)
    return matrix, form, _job_for(matrix, stage, options)


def term_by_term(source: object) -> tuple[Matrix, Form]:
    """T as a sparse matrix, and its graph."""
    if isinstance(source, Graph):
        return matrix_of(written_out(form := form_of(source))), form
    return (matrix := as_matrix(source)), flat_sum_list(matrix)


def _job_for(matrix: Matrix, stage: OutputStage, options: Options) -> Job:
    types = kernel_types(matrix, stage, options.dtype, options.out_dtype, options.input_range)
    input_range = checked_input_range(options.input_range, types[0])
    return Job(*types, options.target, int(options.batch), input_range)


def _as_codes(source: object, options: Options) -> CodeMatrix | None:
    """None unless T is big and fairly full, and each row is a factor times int8 codes."""
    entries = np.prod(getattr(source, "shape", 0), dtype=float)
    if entries < BIG_ENTRIES or not options.target.vector_bytes or (given := sliceable(source)) is None:
        return None
    check_shape(given.shape)
    if (given.nnz if scipy.sparse.issparse(given) else np.count_nonzero(given)) < _LEAST_DENSITY * entries:
        return None
    check_memory(given.shape[0], given.shape[1], 0, as_codes=True)
    x_dtype = _job_for(Matrix(as_matrix([[1]]).csr, given.dtype), OutputStage(), options).x_dtype
    return factored(given, hides_rounding(given.dtype, x_dtype))


def _job_for_codes(matrix: CodeMatrix, stage: OutputStage, options: Options) -> Job | None:
    """By the usual rules, from thin matrices with the same extremes. None if the factors do not fit."""
    scale = np.broadcast_to(matrix.row_scales, matrix.rows)
    largest = row_sizes(matrix.codes) * scale.astype(np.float64)
    if not largest.max() < (np.inf if matrix.dtype.kind == "f" else _EXACT):
        return None
    thin = as_matrix(largest[:, None].astype(np.float64 if matrix.dtype.kind == "f" else np.int64))
    if (job := _job_for(Matrix(thin.csr, matrix.dtype), stage, options)).is_float:
        return job if representable(scale, job.sum_dtype) else None
    if not is_whole(scale) or largest.max() >= _EXACT:
        return None
    gains = np.empty((matrix.rows, 2), np.int64)  # what each row's positive codes add up to, and its negative
    for rows in row_blocks(matrix.rows, matrix.columns):
        for side, clip in enumerate((np.maximum, np.minimum)):
            gains[rows, side] = clip(matrix.codes[rows], 0).sum(axis=1, dtype=np.int64)
    return _job_for(as_matrix(gains * scale.astype(np.int64)[:, None]), stage, options)
