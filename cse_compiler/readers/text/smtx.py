"""The Deep Learning Matrix Collection's .smtx: "rows, columns, entries", row offsets, column indices."""

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.readers.decoding import content_lines, parse_numbers
from cse_compiler.readers.file import File
from cse_compiler.readers.notes import note
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text.entries import assemble, owners


def read(file: File) -> list[Tensor]:
    lines = [_integers(number, line) for number, line in content_lines(file.text, "#")]
    if len(lines) not in (2, 3) or len(lines[0]) != 3:
        raise CompileError("expected three lines: 'rows, columns, entries', row offsets and column indices")
    height, width, count = lines[0].tolist()
    columns = lines[2] if len(lines) == 3 else np.zeros(0, np.int64)
    if len(columns) != count:
        raise CompileError(f"it says {count} entries but lists {len(columns)}; it may be truncated")
    rows, ones = owners(lines[1], height, count, base=0), np.ones(count, np.int64)
    matrix = assemble((height, width), rows, columns, ones, lambda _: "the column indices", base=0)
    if matrix.nnz < count:
        raise CompileError("a row lists one column twice; the file is truncated or damaged")
    note("an .smtx file holds a pattern and no values, so every non-zero is 1")
    return [Tensor(file.name, matrix)]


def _integers(number: int, line: str) -> Array:
    return parse_numbers(line.replace(",", " ").split(), lambda _: f"line {number}", True)
