"""The initializers of C arrays. Constants mean what they do in C; expressions are refused."""

import math
import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError, advice, option
from cse_compiler.readers.decoding import parse_numbers
from cse_compiler.readers.file import File
from cse_compiler.readers.limits import check_claim
from cse_compiler.readers.several import each_of
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text.nesting import Nest, blank_out, flatten, parse_nest

_DECLARATION = re.compile(
    r"\b(?P<name>\w+)\s*(?P<sides>(?:\[[^\[\]]*\]\s*)+)(?:\w+\s*(?:\([^={};]*\)\s*)?)?=?\s*(?=\{)"
    r"|\b(?P<plain>\w+)\s*=\s*(?=\{\s*\{)|\A\s*(?=\{)"
)
_DEFINITION = re.compile(r"(?m)^[ \t]*#[ \t]*define[ \t]+(\w+)[ \t]+\(?([-+\w.]+)\)?[ \t]*$")
_NAMED_INTEGER = re.compile(r"\b([A-Za-z_]\w*)\s*=\s*(\d+)\s*[,;}]")  # in an enum, or a const
_INTEGER = re.compile(r"([-+]?)(0x[\da-f]+|0b[01]+|0[0-7]*|[1-9]\d{0,30})(u?l{0,2}|l{1,2}u)")
_REAL = re.compile(r"([-+]?(?:(?:\d+\.\d*|\.\d+)(?:e[-+]?\d+)?|\d+e[-+]?\d+|0x[\da-f.]+p[-+]?\d+))([fl]?)")
_TYPES = (
    (r"float|float32_t", "float32"),
    (r"double|float64_t", "float64"),
    (r"uint8_t|u8|unsigned char", "uint8"),
    (r"int8_t|q7_t|[is]8|signed char", "int8"),
    (r"uint16_t|u16|unsigned short", "uint16"),
    (r"int16_t|q15_t|[is]16|short", "int16"),
    (r"uint64_t|unsigned long", "uint64"),
    (r"int64_t|long", "int64"),
    (r"uint32_t|u32|unsigned", "uint32"),
    (r"int32_t|q31_t|[is]32|int", "int32"),
    (r"bool|_Bool", "bool"),
)


def without_comments(text: str) -> str:
    """And without strings, which could hide the start of one."""
    return blank_out(r'(?s)//[^\n]*|/\*.*?\*/|"(?:[^"\\\n]|\\.)*"', text.replace("\\\n", " "))


def byte_of(cell: str) -> int | None:
    """The bits of an integer that a char holds, with or without a sign."""
    text = _constant(cell.strip(), "int64") if _INTEGER.fullmatch(cell.strip().lower()) else ""
    return int(text) % 256 if text and -128 <= int(text) < 256 else None


def is_tflite(cells: Sequence[str]) -> bool:
    return [*map(byte_of, cells[4:8])] == [*b"TFL3"]


def read(file: File) -> list[Tensor]:
    text = without_comments(file.text)
    if re.match(r"\s*\{[^{}]*\}\s*,\s*\{", text):  # the rows alone
        text = "{" + text + "}"
    macros: dict[str, str] = {}
    for name, value in _DEFINITION.findall(text) + _NAMED_INTEGER.findall(text):
        macros[name] = value if macros.get(name, value) == value else name  # two values: left unknown
    parts, position = [], 0
    while found := _DECLARATION.search(text, position):
        lead = blank_out(r"(?m)^\s*#.*", text[position : found.start()]).rpartition(";")[2]
        nest, position = parse_nest(text, found.end())
        if not re.match(r"\s*(?:[;,]|$)", text[position:]):
            raise CompileError(f"{text[position:].strip()[:40]!r} follows the braces, and code is never run")
        kind = next((kind for words, kind in _TYPES if re.search(rf"\b({words})\b", lead)), None)
        sides = re.findall(r"\[([^\]]*)\]", found["sides"] or "")
        name = found["name"] or found["plain"] or file.name
        parts.append((name, partial(_matrix, nest, sides, kind, macros, file.options.shape)))
    if not parts:
        raise CompileError("it holds no array with an initializer, such as int T[2][2] = {{1, 0}, {0, 1}};")
    return each_of(parts)


def _matrix(
    nest: Nest, sides: list[str], kind: str | None, macros: dict[str, str], shape: tuple[int, int] | None
) -> Array:
    sizes = [_size(side, macros) for side in sides]
    flat = not any(isinstance(item, list) for item in nest)
    if len(sizes) > 2:
        raise CompileError(f"it has {len(sizes)} dimensions; declare it with two")
    if len(sizes) < 2 and flat:
        if shape is None or math.prod(shape) != ((sizes and sizes[0]) or len(nest)):
            way_out = f"give its rows and columns with {option('shape')}"
            if is_tflite(nest):
                way_out = f"they are a TFLite model, which needs {advice('load_model', '--model')}"
            raise CompileError(f"it is a flat array of {len(nest)} values; {way_out}")
        sizes = list(shape)
    elif len(sizes) == 1:
        raise CompileError("it is an array of structures, not of rows")
    height, width = sizes or (None, None)
    if flat:
        if not width:
            raise CompileError(f"its width, {sides[1]!r}, is not defined in this file")
        nest = [nest[at : at + width] for at in range(0, len(nest), width)]
    if len(nest) > (height or len(nest)):
        raise CompileError(f"it is declared with {height} rows but has {len(nest)}")
    if width and all(isinstance(row, list) for row in nest):  # C fills what is left out with zeros
        if (longest := max(map(len, nest), default=0)) > width:
            raise CompileError(f"it is declared with {width} columns but has {longest}")
        nest = [row + ["0"] * (longest - len(row)) for row in nest]
    cells, given, where = flatten(nest)
    plain = {cell: _constant(macros.get(cell, cell), kind) for cell in set(cells)}
    values = parse_numbers(
        [plain[cell] for cell in cells], where, None if kind is None else "float" not in kind
    )
    check_claim(full := (height or given[0], width or given[1]), 8)
    matrix = np.zeros(full, "float32" if kind == "float32" else values.dtype)
    matrix[: given[0], : given[1]] = values.reshape(given)
    return matrix


def _size(side: str, macros: dict[str, str]) -> int | None:
    factors = [_constant(macros.get(part.strip(), part.strip()), "int64") for part in side.split("*")]
    return math.prod(map(int, factors)) if all(map(str.isdecimal, factors)) else None


def _constant(cell: str, kind: str | None) -> str:
    """The value in decimal. Anything else comes back as it is, to be refused with its place."""
    text = re.sub(r"^([-+])\s+|(?<=\w)'(?=\w)", r"\1", cell.lower())
    text = {"true": "1", "false": "0"}.get(text, text)
    if real := _REAL.fullmatch(text):
        number = real[1] if "x" not in text else repr(float.fromhex(real[1]))
        return repr(float(np.float32(number))) if real[2] == "f" else number
    if not (whole := _INTEGER.fullmatch(text)):
        return cell
    sign, digits, suffix = whole.groups()
    value = int(sign + digits, 8 if digits.isdecimal() and digits[0] == "0" else 0)
    bit_pattern = digits[0] == "0"
    if value < 0 and ("u" in suffix or (bit_pattern and value < -(2**31))):
        raise CompileError(f"{cell} negates an unsigned constant; write its value")
    if kind is None and bit_pattern and value >= 128:
        raise CompileError(
            f"the sign of {cell} depends on the array's type; declare it as int8_t, uint8_t or the like"
        )
    if kind and "float" not in kind:
        least, most = (0, 1) if kind == "bool" else (np.iinfo(kind).min, np.iinfo(kind).max)
        if least and bit_pattern and most < value <= 2 * most + 1:  # 0xFF in an int8_t is -1
            value -= 2 * (most + 1)
        if not least <= value <= most:
            raise CompileError(f"{cell} does not fit the array's type, {kind}")
    return str(value)
