"""Integer products, quotients and long shifts for cores that lack them, so that integer code needs no libgcc.

LLVM's code generator calls these helpers, even for products that it makes up itself out of a loop's
addresses. An object that calls one gets a local definition, which no other object sees. So its bytes and its
stack are counted, and the linked program is no larger than the object says.
"""

from collections.abc import Callable, Collection

import numpy as np
from llvmlite import ir

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.values import Value, llvm_type

_BITS_A_TURN = 4


def definitions_for(called: Collection[str]) -> str:
    """LLVM IR that defines those of these helpers that work on integers, or nothing."""
    module, names = ir.Module(), [name for name in _HELPERS if name in called]
    if not names:
        return ""
    functions = "\n".join(str(_define(module, name)) for name in names)
    # Nothing in the IR names them, so an optimiser that is given the .ll file would drop them.
    kept = ", ".join(f"ptr @{name}" for name in names)
    used = f'@llvm.used = appending global [{len(names)} x ptr] [{kept}], section "llvm.metadata"'
    return f"\n{functions}\n{used}\n"


def _define(module: ir.Module, name: str) -> ir.Function:
    body, dtype = _HELPERS[name][0], np.dtype(_HELPERS[name][1])
    code = Function(module, name, "ih" if body is _shifted_right else "ii", dtype, llvm_type(dtype))
    code.raw.linkage = "internal"
    code.builder.ret(body(code, code.index_argument(0), code.index_argument(1)).raw)
    return code.raw


def _product_by_bits(code: Function, first: Value, second: Value) -> Value:
    """Shifts and adds over the bits of the shorter factor, which is mostly a weight of a few bits."""
    dtype, in_order = first.dtype, _length(second) < _length(first)
    long, short = code.variable(first.where(in_order, second)), code.variable(second.where(in_order, first))
    with code.when(short.value < 0):
        long.value, short.value = -long.value, -short.value
    total = code.variable(code.index(0))
    with code.until_zero(short):
        for bit in range(_BITS_A_TURN):
            with code.when((short.value.to(np.int32) & 1 << bit).differs(0)):
                total.value += long.value << bit
        long.value <<= _BITS_A_TURN
        short.value = (short.value.to(f"u{dtype.itemsize}") >> _BITS_A_TURN).to(dtype)
    return total.value


def _length(value: Value) -> Value:
    """Grows with the magnitude."""
    return value ^ (value >> (8 * value.dtype.itemsize - 1))


def _product_by_halfwords(code: Function, first: Value, second: Value) -> Value:
    """64 bits of a product, where a multiplication gives only the low 32."""
    a, b = first.to(np.uint32), second.to(np.uint32)
    middle = (a >> 16) * (b & 0xFFFF) + ((a & 0xFFFF) * (b & 0xFFFF) >> 16)
    carry = (middle >> 16) + ((a & 0xFFFF) * (b >> 16) + (middle & 0xFFFF) >> 16)
    high = (a >> 16) * (b >> 16) + carry + (first >> 32).to(np.uint32) * b + (second >> 32).to(np.uint32) * a
    return high.to(np.uint64) << 32 | (a * b).to(np.uint64)


def _quotient(code: Function, dividend: Value, divisor: Value) -> Value:
    """Long division, with one turn for each bit of the quotient."""
    rest, quotient = code.variable(dividend), code.variable(code.index(0))
    part, bit = code.variable(divisor), code.variable(code.index(1))
    can_double = code.variable(dividend >> 1 >= divisor)
    with code.when(can_double.value), code.until_zero(can_double):
        part.value, bit.value = part.value << 1, bit.value << 1
        can_double.value = dividend >> 1 >= part.value
    with code.until_zero(bit):
        with code.when(rest.value >= part.value):
            rest.value, quotient.value = rest.value - part.value, quotient.value | bit.value
        part.value, bit.value = part.value >> 1, bit.value >> 1
    return quotient.value


def _shifted_right(code: Function, value: Value, count: Value) -> Value:
    low, high, bits = value.to(np.uint32), (value >> 32).to(np.int32), count.to(np.int32) & 31
    below, above = low >> bits | high << 1 << (bits ^ 31), high >> bits
    is_short = count.to(np.int32) < 32
    return above.where(is_short, high >> 31).to(np.int64) << 32 | below.where(is_short, above).to(np.int64)


_HELPERS: dict[str, tuple[Callable[[Function, Value, Value], Value], str]] = {
    "__mulsi3": (_product_by_bits, "int32"),
    "__muldi3": (_product_by_bits, "int64"),
    "__udivsi3": (_quotient, "uint32"),
    "__udivdi3": (_quotient, "uint64"),
    "__aeabi_lmul": (_product_by_halfwords, "uint64"),
    "__aeabi_lasr": (_shifted_right, "int64"),
    "__aeabi_uidiv": (_quotient, "uint32"),
    "__aeabi_uldivmod": (_quotient, "uint64"),  # its remainder is never read, since no code asks for one
}
