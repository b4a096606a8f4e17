"""Works out the layout of a table of numbers: its delimiter and its decimal mark."""

import csv
import re
from dataclasses import dataclass
from typing import NamedTuple

from cse_compiler.base.errors import CompileError, option, whole_number
from cse_compiler.readers.decoding import NOT_FINITE

_DELIMITERS = ("\t", ";", "|", ",", " ")
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_NUMERIC = re.compile(r"\(?[-+]?[.,]?\d[\d.,]*(?:[eEdD][-+]?\d+)?(?:[ij]|[-+][\d.eE+-]+[ij])?\)?", re.ASCII)
# Not read in a table, but no words either: a line of these is never a header.
_OTHER_NUMERALS = re.compile(r"[-+]?(?:\d+/\d+|0[xX][\da-fA-F]+|\d*\.\d*(?:[eE][-+]?\d+)?[fF])")
SAMPLE = 50


@dataclass(frozen=True)
class TextOptions:
    header: int | None = None
    index_column: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    triplets: int | None = None  # the index of the first row and column
    shape: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        if self.header is not None:
            whole_number("header", int(self.header) if isinstance(self.header, bool) else self.header, 0)
        if self.triplets is not None and (isinstance(self.triplets, bool) or self.triplets not in (0, 1)):
            raise CompileError(f"triplets must be the first index, 0 or 1, not {self.triplets!r}")
        if self.decimal not in (None, ".", ","):
            raise CompileError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.delimiter is not None and len(_NAMED_DELIMITERS.get(self.delimiter, self.delimiter)) != 1:
            raise CompileError(f"delimiter must be one character, 'tab' or 'space', not {self.delimiter!r}")


def parse_shape(shape: object) -> tuple[int, int] | None:
    """From a pair, or from text such as 2x3."""
    if shape is None:
        return None
    if isinstance(shape, str) and (found := re.fullmatch(r"(\d{1,18})\s*[x×,]\s*(\d{1,18})", shape)):
        shape = int(found[1]), int(found[2])
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise CompileError(f"shape must be rows and columns, such as 2x3, not {shape!r}")
    return whole_number("shape", shape[0], 1), whole_number("shape", shape[1], 1)


class Line(NamedTuple):
    number: int
    cells: list[str]


def split(text: str, delimiter: str) -> list[str]:
    if '"' in text:
        try:
            cells = next(
                csv.reader(
                    [text.strip() if delimiter == " " else text], delimiter=delimiter, skipinitialspace=True
                )
            )
        except csv.Error:
            cells = [text]
    else:
        cells = text.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def find_delimiter(lines: list[str], options: TextOptions) -> str:
    """The one that cuts the most lines into several numbers."""
    if options.delimiter is not None:
        return _NAMED_DELIMITERS.get(options.delimiter, options.delimiter)
    sample = lines[-SAMPLE:]

    def merit(delimiter: str) -> int:
        rows = (split(line, delimiter)[:SAMPLE] for line in sample)
        return sum(
            len(row) > 1 and all(is_numeric(cell) or not cell for cell in row[1:]) and not _is_list(row)
            for row in rows
        )

    candidates = [delimiter for delimiter in _DELIMITERS if delimiter != options.decimal]
    best = max(candidates, key=merit)
    return (
        best if merit(best) else next((one for one in candidates if any(one in line for line in sample)), " ")
    )


def _is_list(row: list[str]) -> bool:
    """Cells such as "1," show that the comma is the real delimiter."""
    return any(cell.endswith(",") for cell in row)


def find_decimal_mark(rows: list[Line], delimiter: str) -> str:
    """1,234 and 1.234 can be a fraction or a thousand, where nothing else in the file tells."""
    marked = [
        (line.number, cell)
        for line in rows
        for cell in line.cells
        if "," in cell or (delimiter == ";" and "." in cell)
    ]
    if not marked:
        return "."
    for number, cell in marked:
        if not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell) and is_numeric(cell):
            last = max(",.", key=cell.rfind)
            mark = last if cell.count(last) == 1 else ",.".replace(last, "")
            if mark == "," and delimiter == ",":
                raise CompileError(
                    f"line {number}: {cell!r} has a comma inside a cell; if that is a decimal comma, "
                    f"pass {option('decimal', ',')}"
                )
            return mark
    number, cell = marked[0]
    raise CompileError(
        f"line {number}: {cell!r} may be a fraction or have a thousands separator; pass "
        f"{option('decimal', '.')} or {option('decimal', ',')}"
    )


def is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell) or NOT_FINITE.fullmatch(cell) or _OTHER_NUMERALS.fullmatch(cell))
