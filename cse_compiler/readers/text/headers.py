"""Finds the header lines and the column of labels of a table."""

import re

from cse_compiler.base.errors import CompileError, option
from cse_compiler.readers.decoding import ELISION, NUMBER, why_not_a_number
from cse_compiler.readers.dialect import SAMPLE, Line, is_numeric
from cse_compiler.readers.notes import note

_INDEX_NAMES = ("", "unnamed: 0", "index", "idx", "id", "row", "#")


def count_header_lines(lines: list[Line]) -> int:
    """Lines of words above the numbers. A line that might as well be data is an error."""
    width, labelled = len(lines[-1].cells), is_labelled(lines)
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
            any(map(is_numeric, filled))
            and (len(filled) in (width, width - labelled) or not _is_word(cells[0]))
            and not all(map(_is_word, cells[1:]))
        ):
            word = next(cell for cell in filled if _is_word(cell))
            cause = f"line {number}: {why_not_a_number(word)}"
            named = count and len(lines[count - 1].cells) == width and all(lines[count - 1].cells[1:])
            if (
                named or count + 1 == len(lines) or ELISION.fullmatch(word)
            ):  # under the columns' names, it is a row with a bad cell
                raise CompileError(cause)
            raise CompileError(f"{cause}; if this line is a header, pass {option('header', number)}")
    raise CompileError("it holds no row of numbers")


def is_labelled(lines: list[Line]) -> bool:
    return len(lines[-1].cells) > 1 and all(_is_word(line.cells[0]) for line in lines[-2:])


def _refuse_text_column(lines: list[Line]) -> None:
    """Words down a column other than the first: no number of header lines would help."""
    width = len(lines[-1].cells)
    full = [line.cells for line in lines[:SAMPLE] + lines[SAMPLE:][-1:] if len(line.cells) == width]
    rows = [cells for cells in full if any(map(is_numeric, cells))]
    for column in range(1, width):
        words = [cells[column] for cells in rows if _is_word(cells[column])]
        if words and ELISION.fullmatch(words[-1]):
            raise CompileError(f"column {column + 1}: {why_not_a_number(words[-1])}")
        if len(words) > 1 and not any(is_numeric(cells[column]) for cells in rows):
            name = f" ({full[0][column][:40]!r})" if full[0] is not rows[0] and full[0][column] else ""
            place = f"the last column, column {width}" if column == width - 1 else f"column {column + 1}"
            raise CompileError(f"{place}{name} holds text such as {words[0][:40]!r}; remove that column")


def _question_numbered_header(lines: list[Line]) -> None:
    """A first row of 0, 1, 2 ... is what pandas writes with index=False, but it can also be data."""
    (number, first), rest = lines[0], [cell for line in lines[1:SAMPLE] for cell in line.cells]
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


def _is_word(cell: str) -> bool:
    return bool(cell) and not is_numeric(cell)


def _counts_up(cells: list[str], first: int) -> bool:
    return bool(cells) and all(cell == str(first + index) for index, cell in enumerate(cells))
