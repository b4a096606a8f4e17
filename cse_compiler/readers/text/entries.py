"""From a list of (row, column, value) to a sparse matrix, for every format that lists entries."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.base.limits import check_shape

Where = Callable[[int], str]


def on_lines(numbers: Sequence[int]) -> Where:
    return lambda index: f"line {numbers[index]}"


def assemble(
    shape: tuple[int, int],
    rows: Array,
    columns: Array,
    values: Array,
    where: Where,
    base: int,
    mirror: int = 0,
) -> Any:
    """Indices start at `base`. With a `mirror` of 1 or -1, the entries are one triangle."""
    check_shape(shape)
    rows, columns = rows - base, columns - base

    def refuse(bad: Array, why: str) -> None:
        if bad.any():
            at = int(np.argmax(bad))
            raise CompileError(f"{where(at)}: entry ({rows[at] + base}, {columns[at] + base}) {why}")

    height, width = shape
    outside = (rows < 0) | (rows >= height) | (columns < 0) | (columns >= width)
    refuse(outside, f"has an index out of range for a {height}x{width} matrix (indices start at {base})")
    if mirror:
        off = rows != columns
        refuse(~off & (values != 0) & (mirror < 0), "is on the diagonal, which is zero when skew-symmetric")
        refuse(
            off & np.isin(rows * width + columns, columns * width + rows),
            "is listed on both sides of a symmetric matrix",
        )
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, mirror * values[off])
    matrix = scipy.sparse.csr_array((values, (rows, columns)), shape=shape)  # repeated entries add up
    if matrix.nnz < len(values) and values.dtype.kind == "i":
        sizes = scipy.sparse.csr_array((np.abs(values).astype(float), (rows, columns)))
        if sizes.max() >= 2.0**63:
            raise CompileError("repeated entries add up to more than 64 bits")
    return matrix


def owners(pointers: Array, count: int, entries: int, base: int) -> Array:
    """The row or column of each entry, from the offsets at which `count` rows or columns start."""
    lengths = np.diff(pointers)
    if (
        len(pointers) != count + 1
        or pointers[0] != base
        or pointers[-1] != entries + base
        or any(lengths < 0)
    ):
        raise CompileError(
            f"expected {count + 1} offsets that rise from {base} to {entries + base}; "
            "the file is truncated or damaged"
        )
    return np.repeat(np.arange(count) + base, lengths)
