"""CSV and other text tables."""

import re

from cse_compiler.arrays import Array
from cse_compiler.errors import CompileError
from cse_compiler.readers.file import File
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text.decoding import NOT_FINITE, parse_numbers
from cse_compiler.readers.text.layout import (
    Line,
    TextOptions,
    count_header_lines,
    find_decimal_mark,
    find_delimiter,
    has_index_column,
    note,
    split,
)


def read(file: File) -> list[Tensor]:
    return [Tensor(file.name, _table(file.text, file.options))]


def _table(text: str, options: TextOptions) -> Array:
    numbered = [(number, line) for number, line in enumerate(text.split("\n"), 1) if _has_content(line)]
    skipped = options.header or 0
    if not (body := [line for number, line in numbered if number > skipped]):
        raise CompileError("it holds no row of numbers")
    delimiter = find_delimiter(body, options)
    lines = [Line(number, split(line, delimiter)) for number, line in numbered]
    while len(lines) > 1 and not any(lines[-1].cells):  # spreadsheets save unused rows as bare delimiters
        lines.pop()

    count = (
        count_header_lines(lines) if options.header is None else sum(line.number <= skipped for line in lines)
    )
    header = lines[:count]
    names = _without_unused_columns(header[-1:])[0] if header else None
    rows = _without_unused_columns(lines[count:], len(names.cells) if names else 1)
    if len(rows[0].cells) < len(lines[count].cells):
        note("ignored the delimiter that ends every line")
    if header and options.header is None:
        first, last = header[0].number, header[-1].number
        note(
            f"skipped {f'line {first}' if first == last else f'lines {first}-{last}'} as a header: "
            f"{numbered[0][1][:60]!r}"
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
        note("skipped the first column as row labels")
    rows = [Line(line.number, line.cells[1:]) for line in rows] if indexed else rows
    return _numbers(rows, options.decimal or find_decimal_mark(rows, delimiter), int(bool(indexed)))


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
