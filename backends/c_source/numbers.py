"""Numbers and arithmetic in C, with no undefined behaviour whatever the width of int.

Integer sums are unsigned, so they wrap. Every y that fits its type survives that.
"""

import re
import textwrap
from dataclasses import dataclass

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.objects.header import c_type
from cse_compiler.base.arrays import Array, narrowest


@dataclass(frozen=True)
class Arithmetic:
    name: str  # of the kernel, with which every other name of the file begins
    job: Job

    @property
    def type(self) -> str:
        return "u" * (not self.job.is_float) + c_type(self.job.sum_dtype)

    @property
    def bits(self) -> int:
        return 8 * self.job.sum_dtype.itemsize

    @property
    def zero(self) -> str:
        return self.literal(0)

    def arguments(self) -> str:
        return f"const {c_type(self.job.x_dtype)} *x, {c_type(self.job.y_dtype)} *y"

    def held(self, weights: Array) -> Array:
        """In the type of the sums: floats rounded, and integers wrapped."""
        if self.job.is_float:
            return weights.astype(self.job.sum_dtype)
        values, places = np.unique(weights, return_inverse=True)
        wrapped = np.array([int(value) % 2**self.bits for value in values.tolist()], np.uint64)
        return wrapped.astype(self.job.sum_dtype)[places]

    def literal(self, size: float) -> str:
        return float_literal(size, self.bits) if self.job.is_float else f"{size}u"

    def times(self, operand: str, size: float) -> str:
        """`size` is the magnitude of a held weight."""
        if size == 1:
            return operand
        if not self.job.is_float and int(size).bit_count() == 1:
            return f"({operand} << {int(size).bit_length() - 1})"
        return f"{operand} * {self.literal(size)}"

    def widened(self, value: str) -> str:
        return value if self.job.is_float else f"({self.type}){value}"

    def result(self, total: str) -> str:
        return total if self.job.is_float else f"{self.name}_signed({total})"

    def definitions(self) -> str:
        if self.type == "double":
            return f"typedef char {self.name}_needs_a_double_of_64_bits[sizeof(double) == 8 ? 1 : -1];\n"
        if self.job.is_float:
            return ""
        signed, most = c_type(self.job.sum_dtype), f"INT{self.bits}_MAX"
        return f"""/* Sums are unsigned, so that they may wrap. This reads one as two's complement. */
static {signed} {self.name}_signed({self.type} sum)
{{
    return sum <= ({self.type}){most} ? ({signed})sum : -({signed})(U{most} - sum) - 1;
}}
"""


def table(name: str, values: Array) -> tuple[str, int]:
    """A constant array and its bytes. Integers take the narrowest type that holds them."""
    if values.dtype.kind == "f":
        entries = [float_literal(value, 8 * values.itemsize) for value in values.tolist()]
    else:
        values = narrowest(values)
        # C has no negative literals, and 2**63 is too big for a signed one.
        entries = ["INT64_MIN" if value == -(2**63) else str(value) for value in values.tolist()]
    across = max(1, 100 // (max(map(len, entries)) + 2))
    lines = "".join(", ".join(entries[at : at + across]) + ",\n" for at in range(0, len(entries), across))
    text = f"static const {c_type(values.dtype)} {name}[{len(values)}] = {{\n{indented(lines)}}};\n"
    return text, values.nbytes


def indented(text: str) -> str:
    return textwrap.indent(text, "    ")


def wrapped(statement: str) -> list[str]:
    return textwrap.wrap(statement, 110, initial_indent=" " * 4, subsequent_indent=" " * 8)


def float_literal(value: float, bits: int) -> str:
    """Hexadecimal, since C lets a compiler round a decimal either way."""
    return re.sub(r"\.?0*p", "p", float(value).hex(), count=1) + "f" * (bits == 32)
