"""Works out the layout of a table of numbers: delimiter, header lines, index column and decimal mark."""

import csv
import re
import warnings
from dataclasses import dataclass
from typing import NamedTuple

from cse_compiler.errors import CompileError, option, whole_number
from cse_compiler.readers.text.decoding import ELISION, NOT_FINITE, NUMBER, why_not_a_number

_DELIMITERS = ("\t", ";", "|", ",", " ")
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_NUMERIC = re.compile(r"\(?[-+]?[.,]?\d[\d.,]*(?:[eEdD][-+]?\d+)?(?:[ij]|[-+][\d.eE+-]+[ij])?\)?", re.ASCII)
# Not read in a table, but no words either: a line of these is never a header.
_OTHER_NUMERALS = re.compile(r"[-+]?(?:\d+/\d+|0[xX][\da-fA-F]+|\d*\.\d*(?:[eE][-+]?\d+)?[fF])")
_INDEX_NAMES = ("", "unnamed: 0", "index", "idx", "id", "row", "#")
_SAMPLE = 50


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


def note(message: str) -> None:
    warnings.warn(message, stacklevel=6)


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
    sample = lines[-_SAMPLE:]

    def merit(delimiter: str) -> int:
        rows = (split(line, delimiter)[:_SAMPLE] for line in sample)
        return sum(
            len(row) > 1 and all(_is_numeric(cell) or not cell for cell in row[1:]) and not _is_list(row)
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


def count_header_lines(lines: list[Line]) -> int:
    """Lines of words above the numbers. A line that might as well be data is an error."""
    width = len(lines[-1].cells)
    labelled = all(_is_word(line.cells[0]) for line in lines[-2:]) and width > 1
    _refuse_text_column(lines)
    for count, (number, cells) in enumerate(lines):
        body = cells[1:] if labelled and len(cells) == width else cells
        filled = [cell for cell in body if cell]
        if cells[0].lower() in _INDEX_NAMES and _counts_up(cells[1:], 0) and count + 1 < len(lines):
            continue  # pandas' default column names
        if not any(map(_is_word, filled)) and filled:
            if not count or len(lines[count - 1].cells) != width:
                _question_numbered_header(lines[count:])
            return count
        if (
            any(map(_is_numeric, filled))
            and (len(filled) in (width, width - labelled) or not _is_word(cells[0]))
            and not all(map(_is_word, cells[1:]))
        ):
            word = next(cell for cell in filled if _is_word(cell))
            cause = f"line {number}: {why_not_a_number(word)}"
            named = count and len(lines[count - 1].cells) == width and all(lines[count - 1].cells[1:])
            if named or ELISION.fullmatch(word):  # under the columns' names, it is a row with a bad cell
                raise CompileError(cause)
            raise CompileError(f"{cause}; if this line is a header, pass {option('header', number)}")
    raise CompileError("it holds no row of numbers")


def _refuse_text_column(lines: list[Line]) -> None:
    """Words down a column other than the first: no number of header lines would help."""
    width = len(lines[-1].cells)
    full = [line.cells for line in lines[:_SAMPLE] + lines[_SAMPLE:][-1:] if len(line.cells) == width]
    rows = [cells for cells in full if any(map(_is_numeric, cells))]
    for column in range(1, width):
        words = [cells[column] for cells in rows if _is_word(cells[column])]
        if words and ELISION.fullmatch(words[-1]):
            raise CompileError(f"column {column + 1}: {why_not_a_number(words[-1])}")
        if len(words) > 1 and not any(_is_numeric(cells[column]) for cells in rows):
            name = f" ({full[0][column][:40]!r})" if full[0] is not rows[0] and full[0][column] else ""
            place = f"the last column, column {width}" if column == width - 1 else f"column {column + 1}"
            raise CompileError(f"{place}{name} holds text such as {words[0][:40]!r}; remove that column")


def _question_numbered_header(lines: list[Line]) -> None:
    """A first row of 0, 1, 2 ... is what pandas writes with index=False, but it can also be data."""
    (number, first), rest = lines[0], [cell for line in lines[1:_SAMPLE] for cell in line.cells]
    if len(first) < 2 or not _counts_up(first, 0) or not rest:
        return
    all_floats = all(re.search("[.,]", cell) for cell in rest)
    if all_floats or (
        len(first) > 2
        and all(
            not NUMBER.fullmatch(cell) or abs(float(cell.lower().replace("d", "e"))) < len(first) - 1
            for cell in rest
        )
    ):
        raise CompileError(
            f"line {number}: 0, 1, ... may be column numbers or data; "
            f"pass {option('header', number)} to skip it "
            f"or {option('header', number - 1)} to keep it"
        )
    if len(first) > 2:
        note(
            f"read line {number} (0, 1, 2, ...) as data; if these are column numbers, "
            f"pass {option('header', number)}"
        )


def has_index_column(header: Line | None, rows: list[Line]) -> bool:
    labels, width = [line.cells[0] for line in rows], len(rows[0].cells)
    if width < 2:
        return False
    if len(rows) > 1 and all(map(_is_word, labels)):
        return True
    if header is None:
        return False
    name = header.cells[0].lower() if len(header.cells) == width else None
    if name in _INDEX_NAMES[:2]:
        return True
    counts = len(rows) > 1 and (_counts_up(labels, 0) or _counts_up(labels, 1))
    if counts and (name in _INDEX_NAMES or (width > 2 and len(header.cells) == width - 1)):
        raise CompileError(
            f"line {rows[0].number}: the first column may be row numbers or data; pass "
            f"{option('index_column', True)} or {option('index_column', False)}"
        )
    return False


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
        if not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell) and _is_numeric(cell):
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


def _is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell) or NOT_FINITE.fullmatch(cell) or _OTHER_NUMERALS.fullmatch(cell))


def _is_word(cell: str) -> bool:
    return bool(cell) and not _is_numeric(cell)


def _counts_up(cells: list[str], first: int) -> bool:
    return bool(cells) and all(cell == str(first + index) for index, cell in enumerate(cells))
