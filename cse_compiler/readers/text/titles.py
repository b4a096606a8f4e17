"""Tells the lines above a matrix that only name it from those that change what its numbers mean."""

import re

from cse_compiler.base.errors import CompileError
from cse_compiler.readers.decoding import ELISION, NUMBER, why_not_a_number

_AMOUNT = rf"\(?{NUMBER.pattern}(?:\s*(?:/|\^|\*\*)\s*(?:sqrt)?[({{]?[-+]?[\d.]+[)}}]?)?\)?"
_FACTOR = re.compile(
    rf"(?:^|=)\s*{_AMOUNT}\s*\.?[*×·x]\s*$"  # 1/4 *
    rf"|^\(?(?:[*×·/]|x )\s*{_AMOUNT}\)?$"  # * 2
    r"|(?<![\w.])[*×x]\s*(?:10\s*\^|1(?:\.0*)?e[-+]?\d)"  # weights (x 10^3)
    r"|\b(?:scal(?:e|ed|ing)|factor|multipl(?:y|ied|ier)|divided?|divisor|denominator|times|units of)"
    rf"(?: by| is| of)?[\s:=,;]+{_AMOUNT}\.?$",
    re.IGNORECASE,
)
_SIZE = re.compile(
    r"(?:(?:size|shape|dim\w*)[\s:=,;]*[(\[]?(\d{1,18})\s*[x×,; \t]\s*(\d{1,18})[)\]]?"
    r"|(\d{1,18})\s*[x×]\s*(\d{1,18})(?: \w+)?(?: (?:matrix|array))?"
    r"|n?rows[\s:=]+(\d{1,18})[\s,;]+n?col(?:umn)?s[\s:=]+(\d{1,18})"
    r"|(\d{1,18}) rows[\s,;x×]+(\d{1,18}) col(?:umn)?s)",
    re.IGNORECASE,
)
_INDEX_PAIR = re.compile(r"\w*(?:[(\[{]\s*\d+\s*[,;\s]\s*\d+\s*[)\]}]|\[\d+\]\[\d+\])[\s:=]*")
_OPEN_LITERAL = re.compile(r"[\[{]\s*[-+]?\.?\d[^\]})]*$|^[\[{]+\s*[-+]?[\d.]+[\s,]+[-+]?[\d.]+[\s,\]}]")


def stated_size(line: str) -> tuple[int, int] | None:
    if not (found := _SIZE.fullmatch(_trimmed(line))):
        return None
    rows, columns = (int(side) for side in found.groups() if side)
    return rows, columns


def check_title(number: int, line: str) -> None:
    """Refuse a line that cannot be skipped without changing the matrix."""
    line = _trimmed(line)
    if _FACTOR.search(line):
        raise CompileError(
            f"line {number}: {line[:40]!r} looks like a common factor; multiply it into the entries, "
            "and delete the line"
        )
    if ELISION.fullmatch(line.partition(" ")[0]):
        raise CompileError(f"line {number}: {why_not_a_number('...')}")
    if _OPEN_LITERAL.search(line):
        raise CompileError(
            f"line {number}: {line[:40]!r} starts a matrix in brackets, which is truncated or has more "
            "text after it"
        )


def check_label(number: int, label: str) -> None:
    if _INDEX_PAIR.fullmatch(label):
        raise CompileError(
            f"line {number}: {label[:40]!r} is a pair of indices, not a row's label; "
            "write each entry as '(row, column) value'"
        )
    check_title(number, label)


def _trimmed(line: str) -> str:
    return line.strip(' \t,;|"')[:300]
