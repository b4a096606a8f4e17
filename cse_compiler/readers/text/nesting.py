"""Lists within lists, as Python, JSON and C write a matrix."""

import re
from typing import Any

from cse_compiler.base.errors import CompileError
from cse_compiler.readers.decoding import ELISION, why_not_a_number
from cse_compiler.readers.text.entries import Where

Nest = list[Any]  # of cells as text, and of other nests


def line_at(text: str, position: int) -> str:
    number = text.count("\n", 0, position) + 1
    return f"line {number}"


def blank_out(pattern: str, text: str) -> str:
    """Remove comments, and keep the numbers of the lines."""
    return re.sub(pattern, lambda found: " " + "\n" * found[0].count("\n"), text)


def parse_nest(text: str, start: int) -> tuple[Nest, int]:
    """The nest that opens at `start`, and where it ends. In braces, only commas part the cells."""
    opening = text[start]
    closing, tokens = ("}", r"[{},]|[^{},\s][^{},]*") if opening == "{" else ("]", r"[\[\],]|[^\[\],\s]+")
    stack: list[Nest] = []
    previous = ""
    for found in re.compile(tokens).finditer(text, start):
        token = found[0].strip()
        if token == opening:
            stack.append([])
        elif token == closing:
            done = stack.pop()
            if not stack:
                return done, found.end()
            stack[-1].append(done)
        elif ELISION.fullmatch(token) or (token == "," and previous in (",", opening)):
            raise CompileError(f"{line_at(text, found.start())}: {why_not_a_number(token.strip(','))}")
        elif token != "," and (token, previous) != (";", closing):
            stack[-1].append(token)
        previous = token
    raise CompileError(f"{line_at(text, start)}: this {opening!r} is never closed; the file may be truncated")


def flatten(rows: Nest) -> tuple[list[str], tuple[int, int], Where]:
    """The cells of a list of rows, its shape, and the place of each cell."""
    if not rows or not all(isinstance(row, list) for row in rows):
        raise CompileError("it is no list of rows; put each row in brackets of its own")
    width = len(rows[0])
    for number, row in enumerate(rows, 1):
        if len(row) != width:
            raise CompileError(
                f"row {number} has {len(row)} entries but row 1 has {width}: the rows are ragged"
            )
    cells = [cell for row in rows for cell in row]
    if not all(isinstance(cell, str) for cell in cells):
        raise CompileError("it has more than two dimensions; reshape it to (rows, columns)")
    return cells, (len(rows), width), lambda at: f"row {at // width + 1}, column {at % width + 1}"
