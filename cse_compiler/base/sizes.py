"""Numbers of bytes as people write them: 60000, 60k, 1.5M or 64KiB."""

import re
from fractions import Fraction

from cse_compiler.base.errors import CompileError, whole_number

_SIZE = re.compile(r"([0-9][0-9_]{0,24}(?:\.[0-9]{1,9})?) ?(ki?|mi?|)b?", re.IGNORECASE | re.ASCII)
_UNITS = {"": 1, "k": 1000, "m": 1000**2, "ki": 1024, "mi": 1024**2}


def byte_count(name: str, size: object) -> int:
    """k and M are powers of 1,000, so a limit errs on the safe side for those who mean 1,024."""
    if not isinstance(size, str):
        return whole_number(name, size, 0)
    match = _SIZE.fullmatch(size.strip())
    count = Fraction(match[1].replace("_", "")) * _UNITS[match[2].lower()] if match else None
    if count is None or count.denominator != 1:
        raise CompileError(f"{name} must be a whole number of bytes, such as 60000, 60k or 1M; not {size!r}")
    return whole_number(name, int(count), 0)
