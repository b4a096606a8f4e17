"""Excel workbooks, through openpyxl. Each sheet is a table, with the headers and labels that CSV may have."""

import io
import re
import warnings
import zipfile
from functools import partial
from typing import Any

import openpyxl

from cse_compiler.base.errors import CompileError
from cse_compiler.readers.decoding import plain
from cse_compiler.readers.dialect import Line, TextOptions
from cse_compiler.readers.file import File
from cse_compiler.readers.limits import check_size
from cse_compiler.readers.several import each_of
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text.delimited import matrix_of_lines

_Rows = list[tuple[Any, ...]]


def read(file: File) -> list[Tensor]:
    with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        # Libraries that cannot calculate store 0 for a formula, and ask Excel to work it out.
        uncalculated = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
    values, formulas = _sheets(file.content, True), _sheets(file.content, False)
    used = [name for name, rows in formulas.items() if any(cell is not None for row in rows for cell in row)]
    if not used:
        raise CompileError("every sheet is empty")
    return each_of(
        [(name, partial(_matrix, values[name], formulas[name], uncalculated, file.options)) for name in used]
    )


def _sheets(content: bytes, results: bool) -> dict[str, _Rows]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no numbers
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers state them wrongly
        return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}


def _matrix(values: _Rows, formulas: _Rows, uncalculated: bool, options: TextOptions) -> Any:
    rows: dict[int, dict[int, str]] = {}
    for number, (results, sources) in enumerate(zip(values, formulas, strict=True), 1):
        for column, (value, source) in enumerate(zip(results, sources, strict=True)):
            if value != source and (value is None or (uncalculated and value == 0)):
                raise CompileError(
                    f"cell {openpyxl.utils.get_column_letter(column + 1)}{number} is a formula with no saved "
                    "result; recalculate the workbook in a spreadsheet program, and save it"
                )
            if text := "" if value is None else str(int(value) if isinstance(value, bool) else value).strip():
                rows.setdefault(number, {})[column] = plain(text)
    if not rows:
        raise CompileError("it holds no row of numbers")
    columns = range(min(map(min, rows.values())), max(map(max, rows.values())) + 1)
    started, lines = False, []
    for number in range(min(rows), max(rows) + 1):
        cells = [rows.get(number, {}).get(column, "") for column in columns]
        started = started or any(re.fullmatch(r"[-+.\de]+", cell) for cell in cells)
        if started or any(cells):  # an empty row among the numbers is not dropped
            lines.append(Line(number, cells))
    return matrix_of_lines(lines, "\t", options)
