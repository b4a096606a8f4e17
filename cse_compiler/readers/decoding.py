"""From bytes to text, and from text to exact numbers, for every text format."""

import codecs
import re
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError

NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_INTEGER = re.compile(r"[-+]?\d+", re.ASCII)
NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)|#?n/?a|null|none|#[a-z/0]+[!?]", re.IGNORECASE)
_COMPLEX = re.compile(r"\(?[-+]?[\d.][\d.eE+-]*[ij]\)?")
_FRACTION = re.compile(r"([-+]?\d{1,150})/(0*[1-9]\d{0,150})", re.ASCII)
ELISION = re.compile(r"\.{2,}|[…⋮⋯⋱:]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (b"\xff\xfe", "utf-16"),
    (b"\xfe\xff", "utf-16"),
)
# Look-alikes of the minus sign and of the space, and marks that show nothing.
_PLAIN = str.maketrans(
    "\u2212\u2013\u2010\u2011\uff0d\u00a0\u2009\u202f\u3000", "-----    ", "\ufeff\u200b\u200e\u200f\x1a"
)
_PLAIN |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width forms of ASCII


def plain(text: str) -> str:
    return text.replace("\x1a", "") if text.isascii() else text.translate(_PLAIN)


def decode(content: bytes) -> str:
    """Numbers are the same in every 8-bit code page, so a wrong guess there can only garble a header."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    head = content[:4096]
    if encoding == "utf-8" and 4 * head.count(0) > len(head) and b"\0\0" not in head:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise CompileError(f"its {encoding} text is truncated or damaged") from error
        text = content.decode("cp1252", errors="replace")
    if re.search(r"[\x00-\x08]", text):
        raise CompileError("it is neither text nor a binary format that is read, such as .npy, .mat or .onnx")
    text = plain(text).replace("\r\n", "\n").replace("\r", "\n")
    return re.sub(r"(?m)^```[\w+]* *$", "", text) if "```" in text else text  # a Markdown fence


def content_lines(text: str, comment_marks: str) -> Iterator[tuple[int, str]]:
    """Numbered and stripped, without blank lines and comment lines."""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line and line[0] not in comment_marks:
            yield number, line


def parse_fractions(cells: Sequence[str], where: Callable[[int], str]) -> Array:
    """As `parse_numbers`, for the formats in which 1/2 is a half and cannot be a date."""
    quotients = {}
    for cell in set(cells):
        if fraction := _FRACTION.fullmatch(cell):
            top, bottom = map(int, fraction.groups())
            quotients[cell] = repr(top / bottom if top % bottom else top // bottom)
    return parse_numbers([quotients.get(cell, cell) for cell in cells], where)


def parse_numbers(cells: Sequence[str], where: Callable[[int], str], integers: bool | None = None) -> Array:
    """int64 if all cells are integers, else the nearest float64. `integers` is what the file declares."""
    quick = _parse_plain(cells, integers)
    return _parse_with_care(cells, where, integers) if quick is None else quick


def _parse_plain(cells: Sequence[str], integers: bool | None) -> Array | None:
    """The common case at C speed, or None if any cell needs a closer look."""
    text = "".join(cells)
    if not re.fullmatch(r"[-+0-9.eE]*", text) or re.search(r"[eE]-0*[1-9]\d\d|0{200}", text):
        return None
    try:
        if integers or (integers is None and not re.search("[.eE]", text)):
            values = np.fromiter(map(int, cells), np.int64, len(cells))
        else:
            values = np.fromiter(map(float, cells), np.float64, len(cells))
    except (ValueError, OverflowError):
        return None
    return values if np.all((values < 2**53) & (values > -(2**53))) else None


def _parse_with_care(cells: Sequence[str], where: Callable[[int], str], integers: bool | None) -> Array:
    distinct = dict.fromkeys(cells)

    def refuse(cell: str, why: str) -> CompileError:
        return CompileError(f"{where(cells.index(cell))}: {why}")

    for cell in distinct:
        if len(cell) > 2000 or not NUMBER.fullmatch(cell):
            raise refuse(cell, why_not_a_number(cell))
    if integers or (integers is None and all(map(_INTEGER.fullmatch, distinct))):
        whole = {}
        for cell in distinct:
            exact = Decimal(_python_form(cell)) if abs(float(_python_form(cell))) < 1e19 else Decimal(2**63)
            if exact != int(exact):
                raise refuse(cell, f"{cell} is no integer, though the file says that its entries are")
            if abs(int(exact)) >= 2**63:
                raise refuse(
                    cell,
                    f"{cell[:40]} does not fit 64 bits; write it with a decimal point to have it rounded",
                )
            whole[cell] = int(exact)
        return np.fromiter(map(whole.__getitem__, cells), np.int64, len(cells))
    real = {cell: float(_python_form(cell)) for cell in distinct}
    for cell, value in real.items():
        if abs(value) == np.inf or (value == 0 and re.match(r"[^eEdD]*[1-9]", cell)):
            raise refuse(cell, f"{cell[:40]} is outside the range of float64")
        if integers is None and abs(value) >= 2**53 and _INTEGER.fullmatch(cell) and int(cell) != value:
            raise refuse(
                cell, f"float64, which other cells need, would round {cell[:40]}; add '.0' to allow that"
            )
    return np.fromiter(map(real.__getitem__, cells), np.float64, len(cells))


def _python_form(cell: str) -> str:
    return cell.replace("D", "e").replace("d", "e")  # Fortran's exponent


def why_not_a_number(cell: str) -> str:
    if not cell:
        return "the cell is empty; write 0 for a zero"
    if ELISION.fullmatch(cell):
        return (
            "entries were left out when the matrix was printed; save it to a file instead, as with numpy.save"
        )
    if _FRACTION.fullmatch(cell):
        return f"{cell[:40]!r} is not a number here; write a fraction as a decimal"
    if NOT_FINITE.fullmatch(cell):
        return f"{cell!r} is a missing, NaN or inf entry, which cannot be compiled"
    if _COMPLEX.fullmatch(cell.replace(" ", "")):
        return f"{cell!r} is complex; compile the real and imaginary parts apart"
    return f"{cell[:40]!r} is not a number"
