"""Matrices in square brackets: what numpy and PyTorch print, and the literals of Python and MATLAB."""

import re
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.readers.decoding import parse_fractions, why_not_a_number
from cse_compiler.readers.file import File
from cse_compiler.readers.notes import note
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text import delimited
from cse_compiler.readers.text.nesting import Nest, blank_out, flatten, line_at, parse_nest
from cse_compiler.readers.text.titles import check_title
from cse_compiler.readers.text.triplets import as_asked

_CALLS = r"(?:\w+\.)*(?:(?:as)?[aA]rray|[mM]atrix|[tT]ensor|sparse|full|double|single|u?int\d+)"
_BEFORE = re.compile(rf"\s*(?:Out<\d+>:\s*)?(?:([\w.]+)\s*=\s*)?((?:{_CALLS}\(\s*)*)")
_KEYWORD = r"\s*,\s*(?:(?:dtype|device|requires_grad|grad_fn)\s*=\s*[\w.:<>'\"]+|shape=\(\d+, \d+\))"
_AFTER = re.compile(rf"((?:{_KEYWORD})*(?:,?\s*\))*)[ \t]*(?:;|,?\s*\Z|\n)")
_NEXT_ROW = re.compile(r"[ \t]*,?\s*\n\s*(?=\[[^\[])")
_TRUTHS = {"True": "1", "False": "0", "true": "1", "false": "0"}


def read(file: File) -> list[Tensor]:
    text = blank_out(r"(?m)(?:#|(?<!\d)%).*|^>>>? [^\[\n]*$|^In \[\d+\]:.*|^>>>?", file.text)
    if _ends_as_table(text):  # the brackets are in its title or labels
        return delimited.read(file)
    text = re.sub(r"Out\[(\d+)\]:", r"Out<\1>:", text)
    text = re.sub(r"np\.(?:u?int|float)\d+\(([-+\w.]+)\)", r"\1", text)
    tensors, position = [], 0
    while (start := text.find("[", position)) >= 0:
        name, calls = _opening(text, position, start)
        rows, end = _rows(text, start, calls)
        if not (after := _AFTER.match(text, end)):
            raise _stray(text, end)
        tensors.append(Tensor(name or file.name, _matrix(rows, calls + after[1], file)))
        position = after.end()
    if not tensors:
        return delimited.read(file)
    if rest := text[position:].lstrip():
        raise _stray(text, len(text) - len(rest))
    return tensors


def _ends_as_table(text: str) -> bool:
    last = text.rstrip(' \t\n,;|"').rpartition("\n")[2]
    return last.removesuffix(".")[-1:].isdigit() and not re.search(r"\]\)*\s*\.?[*/^]", last)


def _stray(text: str, position: int) -> CompileError:
    if " ... " in text[position:].partition("\n")[0]:
        return CompileError(f"{line_at(text, position)}: {why_not_a_number('...')}")
    words = text[position : position + 40].strip().partition("\n")[0]
    return CompileError(
        f"{line_at(text, position)}: {words!r} may change the matrix, and code is never run; "
        "keep only the matrix itself"
    )


def _opening(text: str, position: int, start: int) -> tuple[str | None, str]:
    """The name that the matrix is given and the calls around it. Lines above those must be titles."""
    lines = text[position:start].split("\n")
    first = len(lines) - 1
    while first and (not lines[first - 1].strip() or lines[first - 1].rstrip().endswith(("=", "("))):
        first -= 1
    lead = "\n".join(lines[first:])
    if not (before := _BEFORE.fullmatch(lead)):
        raise _stray(text, start - len(lead.lstrip()))
    for number, line in enumerate(lines[:first], text.count("\n", 0, position) + 1):
        if line.strip() and not re.match(r"\s*(import|from) \w|Parameter containing:", line):
            check_title(number, line)
            if position or re.search(r"[=*(]|^[\s\d.,+-]+$", line):
                raise _stray(text, text.index(line, position))
            note(f"skipped line {number} as a header: {line[:60]!r}")
    return before[1], before[2]


def _rows(text: str, start: int, calls: str) -> tuple[Nest, int]:
    end = text.find("]", start)
    inside = text[start + 1 : end]
    if end < 0 or "[" in inside or re.search("rray|ensor", calls):
        return parse_nest(text, start)
    if _NEXT_ROW.match(text, end + 1):  # printed one row at a time
        rows = []
        while True:
            row, end = parse_nest(text, start)
            rows.append(row)
            if not (gap := _NEXT_ROW.match(text, end)):
                return rows, end
            start = gap.end()
    lines = re.split(r"[;\n]", re.sub(r"\.\.\.[ \t]*\n", " ", inside))  # in MATLAB, ... continues a line
    return [
        re.split(r"\s*,\s*|\s+", line.strip().removesuffix(",").strip()) for line in lines if line.strip()
    ], end + 1


def _matrix(rows: Nest, around: str, file: File) -> Any:
    cells, shape, where = flatten(rows)
    values = parse_fractions([_TRUTHS.get(cell, cell) for cell in cells], where).reshape(shape)
    return as_asked(_as_declared(values, around), file.options, lambda row: f"row {row + 1}")


def _as_declared(values: Array, around: str) -> Array:
    for name in re.findall(r"\b(?:u?int(?:8|16|32|64)?|long|bool|float16|float32|single)\b", around):
        with np.errstate(all="ignore"):
            typed = values.astype(name)
        if typed.dtype.kind == "f":
            values = typed
        elif not np.array_equal(typed, values):
            raise CompileError(f"its type is {name}, which cannot hold {values[typed != values][0]}")
    return values
