"""CSV and other text tables."""

import re
from typing import Any

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError, option
from cse_compiler.readers.decoding import NOT_FINITE, NUMBER, parse_numbers
from cse_compiler.readers.dialect import (
    Line,
    TextOptions,
    find_decimal_mark,
    find_delimiter,
    split,
)
from cse_compiler.readers.file import File
from cse_compiler.readers.notes import note
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text.headers import count_header_lines, has_index_column, is_labelled
from cse_compiler.readers.text.titles import check_label, check_title, stated_size
from cse_compiler.readers.text.totals import note_totals
from cse_compiler.readers.text.triplets import as_asked


def read(file: File) -> list[Tensor]:
    return [Tensor(file.name, _table(file.text, file.options))]


def _table(text: str, options: TextOptions) -> Any:
    numbered = [(number, line) for number, line in enumerate(text.split("\n"), 1) if _has_content(line)]
    skipped = options.header or 0
    if not (body := [line for number, line in numbered if number > skipped]):
        raise CompileError("it holds no row of numbers")
    delimiter = find_delimiter(body, options)
    return matrix_of_lines(
        [Line(number, split(line, delimiter)) for number, line in numbered], delimiter, options
    )


def matrix_of_lines(lines: list[Line], delimiter: str, options: TextOptions) -> Any:
    """The numbers of a table that is cut into cells, less its header and labels."""
    while len(lines) > 1 and not any(lines[-1].cells):  # spreadsheets save unused rows as bare delimiters
        lines.pop()
    lines = _without_spacers(lines)

    size = None
    if options.header is None:
        lines, size = _without_size_line(lines, delimiter)
        count = count_header_lines(lines)
        for line in lines[:count]:
            check_title(line.number, delimiter.join(line.cells))
    else:
        count = sum(line.number <= options.header for line in lines)
    header = lines[:count]
    written = [line for line in header if any(line.cells)]
    names = _without_unused_columns(written[-1:])[0] if written else None
    rows = _without_unused_columns(lines[count:], len(names.cells) if names else 1)
    if len(rows[0].cells) < len(lines[count].cells):
        note("ignored the delimiter that ends every line")
    if header and options.header is None:
        first, last = header[0].number, header[-1].number
        note(
            f"skipped {f'line {first}' if first == last else f'lines {first}-{last}'} as a header: "
            f"{delimiter.join(header[0].cells)[:60]!r}"
        )
    for line in rows:
        if len(line.cells) != len(rows[0].cells):
            raise CompileError(
                f"line {line.number} has {len(line.cells)} cells but line {rows[0].number} has "
                f"{len(rows[0].cells)}: "
                "the rows are ragged, or the file is truncated"
            )

    indexed = options.index_column
    if indexed is None and (indexed := has_index_column(names, rows)):
        for line in rows:
            check_label(line.number, line.cells[0])
        note("skipped the first column as row labels")
    labels = [Line(line.number, line.cells[:1]) for line in rows] if indexed else []
    rows = [Line(line.number, line.cells[1:]) for line in rows] if indexed else rows
    table = _numbers(rows, options.decimal or find_decimal_mark(rows, delimiter), int(bool(indexed)))
    note_totals(table, labels, names)
    if options.header is None and len(table) > 2 and table[0].tolist() == [len(table) - 1, 2]:
        first = rows[0].number
        note(f"read line {first} as data; if it gives the size, pass {option('header', first)}")
    return as_asked(table, options, lambda row: f"line {rows[row].number}", size)


def _without_spacers(lines: list[Line]) -> list[Line]:
    """Among labelled rows, an empty one has no label, and so is no row. Elsewhere it may stand for zeros."""
    filled = [line for line in lines if any(line.cells)]
    if not filled or len(filled) == len(lines) or not is_labelled(filled):
        return lines
    spacers = [line.number for line in lines if line.number > filled[0].number and not any(line.cells)]
    if spacers:
        note(f"skipped line {spacers[0]}{' and others' * (len(spacers) > 1)}, where every cell is empty")
    return [line for line in lines if line.number not in spacers]


def _without_size_line(lines: list[Line], delimiter: str) -> tuple[list[Line], tuple[int, int] | None]:
    """A line that states the size is kept, to be checked against the numbers under it."""
    width = sum(map(bool, lines[-1].cells))
    for index, (number, cells) in enumerate(lines[:-1]):
        filled, below = [cell for cell in cells if cell], len(lines) - index - 1
        text = " ".join(filled)
        size = stated_size(delimiter.join(filled))
        if width != 2 and (pair := re.fullmatch(r"([1-9]\d{0,17}) ([1-9]\d{0,17})", text)):
            sides = int(pair[1]), int(pair[2])
            has_gaps = len(cells) > 2  # then it may be a row with empty cells
            size = sides if not has_gaps and (sides == (below, width) or (width == 3 and below > 1)) else None
        if size:
            note(f"took line {number} as the size, {size[0]}x{size[1]}")
            return lines[:index] + lines[index + 1 :], size
        if any(map(NUMBER.fullmatch, filled)):
            check_title(number, delimiter.join(cells))  # before any advice to skip it
            if len(cells) == len(lines[-1].cells):
                break
    return lines, None


def _has_content(line: str) -> bool:
    start = line.lstrip()
    return bool(start) and (start[0] != "#" or bool(NOT_FINITE.match(start) and start[1:2].isupper()))


def _without_unused_columns(rows: list[Line], named: int = 1) -> list[Line]:
    """Drop a delimiter that ends every line. A column that the header names is not unused."""
    if not rows:
        raise CompileError("it holds no row of numbers")
    while all(len(line.cells) > named and not line.cells[-1] for line in rows):
        rows = [Line(line.number, line.cells[:-1]) for line in rows]
    return rows


def _numbers(rows: list[Line], mark: str, skipped_columns: int) -> Array:
    width, cells = len(rows[0].cells), [cell for line in rows for cell in line.cells]
    separator = "." if mark == "," else ","
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{separator}\d{{3}})+(\{mark}\d*)?")

    def where(index: int) -> str:
        return f"line {rows[index // width].number}, column {index % width + 1 + skipped_columns}"

    if "," not in "".join(cells) and mark == ".":
        return parse_numbers(cells, where).reshape(len(rows), width)
    plain = {}
    for cell in dict.fromkeys(cells):
        if separator in cell and any(map(str.isdigit, cell)) and not grouped.fullmatch(cell):
            raise CompileError(
                f"{where(cells.index(cell))}: {cell[:40]!r} is not a number with the decimal mark {mark!r}"
            )
        plain[cell] = cell.replace(separator, "").replace(mark, ".")
    return parse_numbers([plain[cell] for cell in cells], where).reshape(len(rows), width)
