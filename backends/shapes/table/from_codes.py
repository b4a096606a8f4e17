"""The tables that `group-columns` would make of a code matrix, found without a graph."""

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.sample import Sample
from cse_compiler.backends.shapes.table.cost import best_grouping
from cse_compiler.backends.shapes.table.lookups import lookups_for
from cse_compiler.backends.shapes.table.lookups.base import Lookup
from cse_compiler.backends.shapes.table.tables import TableSet
from cse_compiler.base.arrays import number_values
from cse_compiler.ir.code_matrix import CodeMatrix, row_blocks


def tables_of_codes(matrix: CodeMatrix, job: Job) -> tuple[TableSet, Lookup] | None:
    """None unless all groups are equally wide and share one recipe."""
    sample, lookups = Sample(matrix), lookups_for(job)
    most = max(lookup.entries for lookup in lookups)
    letters = np.array([code for code in range(matrix.span.low, matrix.span.high + 1) if code])
    if not 0 < len(letters) < most:
        return None
    present = np.zeros((matrix.columns, len(letters)), bool)
    for rows in row_blocks(matrix.rows, matrix.columns):
        for number, letter in enumerate(letters.tolist()):
            present[:, number] |= (matrix.codes[rows] == letter).any(axis=0)
    alphabet = letters[present.any(axis=0)]
    column, letter_of = np.nonzero(present[:, present.any(axis=0)])
    used, place = number_values(column)
    grouping = best_grouping(sample.profile, sample.job(job))[1]
    table_of, code_of = grouping.assign(column, alphabet[letter_of])
    radix, width = len(alphabet) + 1, int(place[table_of == 0].max(initial=0)) + 1
    if radix**width > most or np.any(
        (table_of != place // width) | (code_of != (letter_of + 1) * radix ** (place % width))
    ):
        return None

    tables, values = int(table_of.max()) + 1, np.append(0, alphabet)
    codes = np.zeros((tables, matrix.rows), np.uint8)
    for rows in row_blocks(matrix.rows, matrix.columns, 64):
        block = np.ascontiguousarray(matrix.codes[rows].T)[used]
        digits = np.zeros(block.shape, np.uint8)
        for digit, letter in enumerate(alphabet.tolist(), 1):
            digits += (block == letter) * np.uint8(digit)
        for slot in range(width):
            codes[: len(digits[slot::width]), rows] += digits[slot::width] * np.uint8(radix**slot)
    recipe = values[np.arange(most) // radix ** np.arange(width)[:, None] % radix]
    columns = np.pad(used, (0, tables * width - len(used))).reshape(tables, width)
    table_set = TableSet(columns, recipe[None], np.zeros(tables, np.int64), codes, radix**width)
    fitting = (one for one in lookups if table_set.used <= one.entries and one.fits(job, table_set.recipes))
    return next(((table_set, one) for one in fitting), None)
