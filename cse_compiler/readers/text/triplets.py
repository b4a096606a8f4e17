"""Tables whose three columns are row, column and value. Only the user can say that a table is one."""

from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError, option
from cse_compiler.readers.dialect import TextOptions
from cse_compiler.readers.notes import note
from cse_compiler.readers.text.entries import Where, assemble

Shape = tuple[int, int]


def as_asked(table: Array, options: TextOptions, where: Where, size: Shape | None = None) -> Any:
    """The table itself, or the matrix that it lists. `size` is what the file says of the matrix."""
    if options.triplets is not None:
        return _listed(table, options, where, options.triplets, options.shape or size)
    size = options.shape or size
    hint = _hint(table) if table.shape[1] == 3 and _are_indices(table[:, :2]) else ""
    if size not in (None, table.shape):
        raise CompileError(
            f"the size is given as {size[0]}x{size[1]}, but the table is {len(table)}x{table.shape[1]}; "
            + (hint or "the rows are ragged, or the file is truncated")
        )
    if hint and _looks_listed(table):
        note(f"read a {len(table)}x3 table; {hint}")
    return table


def _looks_listed(table: Array) -> bool:
    """Places seldom repeat and values are seldom zero. Three lines must also be small and in order."""
    if len(table) < 4:
        places = table[:, :2].tolist()
        ordered = places in (sorted(places), sorted(places, key=lambda place: place[::-1]))
        if len(table) < 3 or not ordered or table[:, :2].max() > 5:
            return False
    entries = table[1:] if _may_be_size_line(table[0], table[1:]) else table
    repeats = len(entries) - len(np.unique(entries[:, :2], axis=0))
    return bool(4 * max(repeats, int(np.sum(entries[:, 2] == 0))) <= len(entries))


def spanned_shape(rows: Array, columns: Array, base: int) -> Shape:
    height, width = (max(int(indices.max()) + 1 - base, 1) for indices in (rows, columns))
    note(
        f"took the size as {height}x{width} from the largest indices, counting from {base}; "
        f"if the last rows or columns are zero, pass {option('shape')}"
    )
    return height, width


def _hint(table: Array) -> str:
    flags = option("triplets", 0)
    if table[:, :2].all():
        flags = f"{option('triplets', 1)} (or {flags}, if the indices start at 0)"
    return f"if its lines are row, column and value, pass {flags}"


def _are_indices(values: Array) -> bool:
    return bool(np.all((values >= 0) & (values < 2**53) & (values == np.floor(values))))


def _may_be_size_line(first: Array, rest: Array) -> bool:
    """Rows, columns and entries, as in a Matrix Market file without its banner."""
    return bool(len(rest) and first[2] == len(rest) and np.all(rest[:, :2] <= first[:2]))


def _listed(table: Array, options: TextOptions, where: Where, base: int, shape: Shape | None) -> Any:
    if table.shape[1] != 3:
        raise CompileError(f"triplets are three columns (row, column, value), not {table.shape[1]}")
    if not _are_indices(table[:, :2]):
        at = next(index for index, row in enumerate(table) if not _are_indices(row[:2]))
        raise CompileError(f"{where(at)}: a row and a column must be whole numbers, and not negative")
    rows, columns = table[:, :2].astype(np.int64).T
    if options.header is None and _may_be_size_line(table[0], table[1:]):
        size = (int(rows[0]), int(columns[0]))
        if options.shape == size:
            return assemble(size, rows[1:], columns[1:], table[1:, 2], lambda at: where(at + 1), base)
        raise CompileError(
            f"{where(0)} may be a size line or an entry; if it is the size, also pass "
            f"{option('shape', f'{size[0]}x{size[1]}')}, and if it is an entry, move it to the end"
        )
    return assemble(shape or spanned_shape(rows, columns, base), rows, columns, table[:, 2], where, base)
