"""Matrix Market files.

scipy.io.mmread is not used: it reads "1.5" in an integer file as 1 and "1,5" as 1, without a word.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError, unknown
from cse_compiler.base.limits import check_count, check_shape
from cse_compiler.readers.decoding import parse_numbers
from cse_compiler.readers.file import File
from cse_compiler.readers.limits import check_claim
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text.entries import assemble, on_lines

_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}

_Lines = Iterator[tuple[int, list[str]]]


class _Header(NamedTuple):
    dense: bool
    field: str
    mirror: int
    shape: tuple[int, int]
    entries: int


def _check_header(start: str) -> None:
    """Judge the claims at the start of a file, if its size line is there."""
    start = start.rpartition("\n")[0]
    if next(_content_lines(start), None):
        _header(start, _content_lines(start))


def read(file: File) -> list[Tensor]:
    _check_header(file.text_head)
    return [Tensor(file.name, _matrix(file.text))]


def _matrix(text: str) -> Any:
    lines = _content_lines(text)
    header = _header(text, lines)
    width = 1 if header.dense else 2 if header.field == "pattern" else 3
    numbers, cells = [], []
    for number, words in lines:
        if len(words) != width:
            raise CompileError(
                f"line {number}: expected {width} numbers but found {len(words)}; the file may be truncated"
            )
        numbers.append(number)
        cells += words
    if len(numbers) != header.entries:
        cause = "fewer: it is truncated" if len(numbers) < header.entries else "more"
        raise CompileError(
            f"its header says {header.entries} entries, but it holds {len(numbers)}, which is {cause}"
        )

    def column(position: int, integers: bool) -> Array:
        return parse_numbers(cells[position::width], on_lines(numbers), integers)

    values = np.ones(len(numbers), np.int64) if width == 2 else column(width - 1, "integer" in header.field)
    if header.dense:
        return _dense(header, values)
    return assemble(
        header.shape, column(0, True), column(1, True), values, on_lines(numbers), 1, header.mirror
    )


def _content_lines(text: str) -> _Lines:
    for number, line in enumerate(text.split("\n"), 1):
        if (words := line.split()) and not words[0].startswith("%"):
            yield number, words


def _header(text: str, lines: _Lines) -> _Header:
    banner = text.lstrip().partition("\n")[0].lower().lstrip("% ").split()
    if (
        not re.match(r"\s*%%?\s*MatrixMarket", text, re.IGNORECASE)
        or len(banner) != 5
        or banner[1] != "matrix"
        or banner[2] not in ("array", "coordinate")
    ):
        raise CompileError("line 1 must read '%%MatrixMarket matrix coordinate|array FIELD SYMMETRY'")
    dense, field, symmetry = banner[2] == "array", banner[3], banner[4]
    if field == "complex":
        raise CompileError("its values are complex; compile the real and imaginary parts apart")
    if field not in _FIELDS or (dense and field == "pattern"):
        raise unknown("Matrix Market field", field, _FIELDS[: -1 if dense else None])
    if symmetry not in _MIRROR_SIGNS:
        raise unknown("Matrix Market symmetry", symmetry, _MIRROR_SIGNS)
    number, words = next(lines, (0, []))
    if len(words) != 3 - dense or not all(re.fullmatch("[0-9]{1,30}", word) for word in words):
        expected = "rows and columns" if dense else "rows, columns and entries"
        raise CompileError(
            f"line {number}: expected the numbers of {expected}"
            if words
            else "it is truncated before its size line"
        )
    rows, columns, *declared = map(int, words)
    mirror = _MIRROR_SIGNS[symmetry]
    check_shape((rows, columns))
    if mirror and rows != columns:
        raise CompileError(f"line {number}: a {symmetry} matrix must be square, not {rows}x{columns}")
    if dense:
        check_claim((rows, columns), 8)
        return _Header(
            dense, field, mirror, (rows, columns), rows * (rows + mirror) // 2 if mirror else rows * columns
        )
    check_count(declared[0])
    return _Header(dense, field, mirror, (rows, columns), declared[0])


def _dense(header: _Header, values: Array) -> Array:
    if not header.mirror:
        return np.ascontiguousarray(values.reshape(header.shape, order="F"))
    matrix = np.zeros(header.shape, values.dtype)
    columns, rows = np.triu_indices(header.shape[0], header.mirror < 0)
    matrix[columns, rows] = header.mirror * values
    matrix[rows, columns] = values
    return matrix
