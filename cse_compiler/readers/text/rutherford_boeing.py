"""Rutherford-Boeing and Harwell-Boeing files: compressed columns in Fortran's fixed-width fields.

scipy.io.hb_read is not used: it takes no symmetric, rectangular or pattern file, and no fields that touch.
"""

import re

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.readers.decoding import parse_numbers
from cse_compiler.readers.file import File
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text.entries import assemble, on_lines, owners

_MIRROR_SIGNS = {"U": 0, "R": 0, "S": 1, "H": 1, "Z": -1}
_FORMAT = re.compile(
    r"\((?:(?P<scale>-?\d+)P,?)?\d*(?P<kind>I|E[SN]?|[DFG])(?P<width>\d+)(?:\.(?P<places>\d+))?(?:E\d+)?\)"
)
_FIELD = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d+)|([-+]\d+))?")
_NOT_READ = {
    "C": "its values are complex; compile the real and imaginary parts apart",
    "Q": "its values are in another file",
}


def read(file: File) -> list[Tensor]:
    lines = file.text.upper().split("\n")
    cards = lines[1].split() if len(lines) > 4 else []
    kind = re.match(r"\s*([RIPCQ])([USHZR])([AE])\s+(\d+)\s+(\d+)\s+(\d+)", lines[2]) if cards else None
    if not kind or len(cards) not in (4, 5) or not all(map(str.isdecimal, cards)):
        raise CompileError("lines 2 and 3 must hold the line counts, then a type such as RUA and the size")
    field, mirror = kind[1], _MIRROR_SIGNS[kind[2]]
    height, width, count = map(int, kind.groups()[3:])
    if field in _NOT_READ:
        raise CompileError(_NOT_READ[field])
    if kind[3] == "E":
        raise CompileError("it holds finite elements, which are not read; assemble the matrix first")
    if mirror and height != width:
        raise CompileError(f"line 3: a symmetric matrix must be square, not {height}x{width}")
    formats = re.findall(r"\([^()]*\)", lines[3].replace(" ", ""))
    counts = [width + 1, count] + [count] * (field != "P")
    if len(formats) < len(counts):
        raise CompileError(f"line 4 must hold {len(counts)} Fortran formats, such as (10I8)")
    start = 5 if len(cards) == 5 and int(cards[4]) else 4  # a fifth line describes right-hand sides
    blocks = []
    for length, form, expected in zip(map(int, cards[1:]), formats, counts, strict=False):
        blocks.append(_block(lines[start : start + length], start + 1, form, expected))
        start += length
    if any(block.dtype.kind != "i" for block in blocks[:2]):
        raise CompileError("line 4: offsets and indices need an integer format, such as (10I8)")
    values = np.ones(count, np.int64) if field == "P" else blocks[2]
    columns = owners(blocks[0], width, count, base=1)
    matrix = assemble((height, width), blocks[1], columns, values, lambda _: "the row indices", 1, mirror)
    return [Tensor(file.name, matrix)]


def _block(lines: list[str], first: int, form: str, count: int) -> Array:
    if not (parts := _FORMAT.fullmatch(form)) or not (width := int(parts["width"])):
        raise CompileError(f"line 4: the Fortran format {form} is not read")
    rows = [line.split() for line in lines]  # SciPy, for one, writes narrower fields than it declares
    if sum(map(len, rows)) != count or not all(_FIELD.fullmatch(cell) for row in rows for cell in row):
        rows = [
            [line[at : at + width].replace(" ", "") for at in range(0, len(line), width)]
            for line in map(str.rstrip, lines)
        ]
    cells = [cell for row in rows for cell in row]
    if len(cells) != count:
        raise CompileError(
            f"line {first}: expected {count} numbers but found {len(cells)}; it may be truncated"
        )
    where = on_lines([number for number, row in enumerate(rows, first) for _ in row])
    if parts["kind"] == "I":
        return parse_numbers(cells, where, True)
    if len(rows) > 1 and len(rows[-1]) and _is_cut(lines[0], len(rows[0]), lines[-1], len(rows[-1])):
        raise CompileError(f"line {first + len(rows) - 1}: the last value is truncated")
    places, scale = int(parts["places"] or 0), int(parts["scale"] or 0)
    return parse_numbers([_real(cell, places, scale) for cell in cells], where, False)


def _is_cut(first: str, in_first: int, last: str, in_last: int) -> bool:
    """Values with exponents fill their fields, so a last line that stops short has lost digits."""
    filled = re.search(r"[ED][-+]\d+\s*$", first) and not re.search(r"[-+ ]\d\d+\s*$", last)
    return bool(filled) and len(last.rstrip()) * in_first < len(first.rstrip()) * in_last


def _real(cell: str, places: int, scale: int) -> str:
    """As Fortran reads it: a missing point is implied, and kP scales only a field with no exponent."""
    if not (parts := _FIELD.fullmatch(cell)):
        return cell
    exponent = int(parts[2] or parts[3] or -scale)
    return f"{parts[1]}e{exponent - (0 if '.' in parts[1] else places)}"
