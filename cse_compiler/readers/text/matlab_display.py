"""Full matrices as MATLAB and Octave display them: under a common factor, and in blocks of columns."""

import re
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.readers.decoding import NOT_FINITE, NUMBER, content_lines, parse_fractions
from cse_compiler.readers.dialect import Line
from cse_compiler.readers.file import File
from cse_compiler.readers.notes import note
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text.entries import Where
from cse_compiler.readers.text.titles import check_title, stated_size

FACTOR = re.compile(r"([-+]?\d+\.?\d*(?:[eE][-+]?\d{1,3})?)\s*\*")
_COLUMNS = re.compile(r"Columns?\s+(\d+)(?:\s+(?:through|and|to)\s+(\d+))?:?")
_NAME = re.compile(r"(\S+)\s*=")


@dataclass
class _ColumnBlock:
    columns: range | None = None
    rows: list[Line] = field(default_factory=list)


@dataclass
class _Variable:
    name: str
    factor: str | None = None
    size: tuple[int, int] | None = None
    blocks: list[_ColumnBlock] = field(default_factory=list)


def read(file: File) -> list[Tensor]:
    variables = [_Variable(file.name)]
    for number, line in content_lines(file.text, "#%"):
        last, cells = variables[-1], line.split()
        if line.startswith(">>"):
            continue
        if name := _NAME.fullmatch(line):
            variables.append(_Variable(name[1]))
        elif factor := FACTOR.fullmatch(line):
            if last.factor or last.blocks:
                raise CompileError(f"line {number}: a common factor must stand once, above all columns")
            last.factor = factor[1]
        elif columns := _COLUMNS.fullmatch(line):
            last.blocks.append(_ColumnBlock(range(int(columns[1]) - 1, int(columns[2] or columns[1]))))
        elif not last.blocks and (size := stated_size(line)):
            last.size = size
        elif last.blocks or NUMBER.match(line) or NOT_FINITE.fullmatch(cells[0]):
            last.blocks = last.blocks or [_ColumnBlock()]
            last.blocks[-1].rows.append(Line(number, cells))
        else:
            check_title(number, line)
            note(f"skipped line {number} as a header: {line[:60]!r}")
    if variables[0].factor and not variables[0].blocks:
        raise CompileError("its common factor has no numbers directly under it")
    return [Tensor(one.name, _matrix(one)) for one in variables if one.blocks]


def parse_scaled(cells: list[str], where: Where, factor: str | None) -> Array:
    """The product is taken in decimal, so that 1.0e+03 * 0.0070 is exactly 7."""
    values = parse_fractions(cells, where)
    if factor is None:
        return values
    return np.array([float(Decimal(repr(value)) * Decimal(factor)) for value in values.tolist()])


def _matrix(variable: _Variable) -> Array:
    rows: list[list[str]] = [[] for _ in variable.blocks[0].rows]
    for block in variable.blocks:
        if not block.rows or len(block.rows) != len(rows):
            raise CompileError("its blocks of columns differ in height; it may be truncated")
        columns = block.columns or range(len(block.rows[0].cells))
        if columns.start != len(rows[0]):
            raise CompileError(
                f"line {block.rows[0].number}: expected column {len(rows[0]) + 1}, not {columns.start + 1}"
            )
        for row, (number, cells) in zip(rows, block.rows, strict=True):
            if len(cells) != len(columns):
                raise CompileError(f"line {number}: expected {len(columns)} numbers but found {len(cells)}")
            row += cells
    shape = len(rows), len(rows[0])
    if variable.size not in (None, shape):
        raise CompileError(f"it says {variable.size} but shows {shape}; it may be truncated")
    return parse_scaled(
        [cell for row in rows for cell in row],
        lambda at: f"row {at // shape[1] + 1}, column {at % shape[1] + 1}",
        variable.factor,
    ).reshape(shape)
