"""Multiplication for a core that has none, so that its integer kernels need no runtime library.

LLVM's code generator calls __mulsi3 and __muldi3 there, even for products that it makes up itself out of a
loop's addresses. An object that calls one gets a local definition, which no other object sees.
"""

import re

import numpy as np
from llvmlite import ir

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.values import Value, llvm_type
from cse_compiler.base.arrays import DType

_HELPERS: dict[str, DType] = {"__mulsi3": np.dtype(np.int32), "__muldi3": np.dtype(np.int64)}
_BITS_A_TURN = 4


def definitions_for(assembly: str) -> str:
    """LLVM IR that defines the helpers which `assembly` calls, or nothing."""
    module = ir.Module()
    called = [name for name in _HELPERS if re.search(rf"\s{name}\b", assembly)]
    if not called:
        return ""
    functions = "\n".join(str(_multiply(module, name, _HELPERS[name])) for name in called)
    # Nothing in the IR names them, so an optimiser that is given the .ll file would drop them.
    kept = ", ".join(f"ptr @{name}" for name in called)
    used = f'@llvm.used = appending global [{len(called)} x ptr] [{kept}], section "llvm.metadata"'
    return f"\n{functions}\n{used}\n"


def _multiply(module: ir.Module, name: str, dtype: DType) -> ir.Function:
    """Shifts and adds over the bits of the shorter factor, which is mostly a weight of a few bits."""
    code = Function(module, name, "ii", dtype, llvm_type(dtype))
    code.raw.linkage = "internal"
    first, second = code.index_argument(0), code.index_argument(1)
    in_order = _length(second) < _length(first)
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
    code.builder.ret(total.value.raw)
    return code.raw


def _length(value: Value) -> Value:
    """Grows with the magnitude."""
    return value ^ (value >> (8 * value.dtype.itemsize - 1))
