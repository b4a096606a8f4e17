"""The three array forms of a graph, and what works on any of them.

A SumList holds any graph. A CodeMatrix holds a big one without shared sums, as a byte for each entry of T. A
TableMatrix holds one whose rows fetch from lookup tables, as an index for each row and table. A pass that
cannot work on one of the last two gets it written out as a SumList.
"""

import numpy as np

from cse_compiler.base.arrays import Array, distinct, number_pairs
from cse_compiler.base.limits import MAX_DENSE_ENTRIES, Extent, check_memory
from cse_compiler.ir import evaluate
from cse_compiler.ir.code_matrix import CodeMatrix, row_blocks
from cse_compiler.ir.matrix import Matrix
from cse_compiler.ir.sum_list import NO_TABLE, SumList
from cse_compiler.ir.table_matrix import MOST_ENTRIES, TableMatrix, WeightDigits

Form = SumList | CodeMatrix | TableMatrix


def written_out(form: Form) -> SumList:
    """With a term for each edge, which for a big matrix takes far more memory."""
    if isinstance(form, SumList):
        return form
    check_memory(*extent_of_form(form)[:3])
    return form.sum_list()


def unshared_form(form: Form) -> SumList | CodeMatrix:
    """Undo all sharing, but keep the stage's scale."""
    if isinstance(form, TableMatrix):
        return form.flat()
    if isinstance(form, SumList):
        return evaluate.unshared(form)
    return form if form.row_factors is None else written_out(form)


def plain_tables(form: Form) -> TableMatrix | None:
    """The compact form, if each row fetches at most once from each group of so many neighbouring columns."""
    if isinstance(form, TableMatrix):
        return form if form.is_plain else None
    if isinstance(form, CodeMatrix) or form.tables is None or form.rows * form.columns > MAX_DENSE_ENTRIES:
        return None
    fetches = slice(form.first_row_term, None)
    tables, (low, high) = form.tables[fetches], (ends[form.sources[fetches]] for ends in form.column_spans())
    if not len(tables) or tables.min() == NO_TABLE or len(form.layers) > 1:
        return None
    width = int((high // (tables + 1)).max()) + 1
    if np.any(low // width != tables) or len(number_pairs(form.owners[fetches], tables)[0]) < len(tables):
        return None
    digits = WeightDigits.of(values_of(flat := evaluate.unshared(form)), 0)
    return TableMatrix.of(flat, digits, width, form.columns) if digits.radix**width <= MOST_ENTRIES else None


def values_of(flat: SumList | CodeMatrix) -> Array:
    """The distinct weights in order, with zero if some entry is."""
    if isinstance(flat, CodeMatrix):
        return flat.values
    values = distinct(flat.weights)
    has_zeros = len(flat.weights) < flat.rows * flat.columns
    return np.insert(values, np.searchsorted(values, 0), 0) if has_zeros else values


def extent_of_form(form: Form) -> Extent:
    if isinstance(form, SumList):
        used = int(np.count_nonzero(form.uses[: form.columns]))
        return Extent(form.rows, form.columns, len(form.sources), used)
    if isinstance(form, CodeMatrix):
        return Extent(form.rows, form.columns, form.nonzeros, form.columns)
    rest = 0 if form.rest is None else len(form.rest.sources)
    return Extent(form.rows, form.columns, form.indices.size + rest, form.columns)


def as_sparse(matrix: Matrix | CodeMatrix) -> Matrix:
    return matrix if isinstance(matrix, Matrix) else evaluate.matrix_of(written_out(matrix))


def form_computes(form: Form, matrix: Matrix | CodeMatrix, rounded: bool) -> bool:
    """As `evaluate.computes`. Tables are read back into weights, and those are compared with T's."""
    if isinstance(matrix, CodeMatrix) and _has_codes_of(form, matrix):
        return True
    terms = form.flat() if isinstance(form, TableMatrix) else written_out(form)
    return evaluate.computes(terms, as_sparse(matrix), rounded)


def _has_codes_of(form: Form, matrix: CodeMatrix) -> bool:
    """The quick way for a big matrix: the same scale in each row, and the same code in each place."""
    if isinstance(form, SumList) or (form.rows, form.columns) != matrix.codes.shape:
        return False
    scale = form.row_scales if isinstance(form, CodeMatrix) else form.stage.scale
    if np.any(matrix.row_scales != (1 if scale is None else scale)):
        return False
    if isinstance(form, CodeMatrix):
        return form.codes is matrix.codes or np.array_equal(form.codes, matrix.codes)
    blocks = row_blocks(form.rows, form.columns)
    return all(np.array_equal(form.weights(rows), matrix.codes[rows]) for rows in blocks)
