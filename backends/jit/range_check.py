"""A native routine that finds an x outside the range which its kernel was compiled for."""

from functools import cache

import numpy as np
from llvmlite import ir

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.values import Value, llvm_type
from cse_compiler.backends.jit.loader import LoadedCode
from cse_compiler.backends.targets import find_target
from cse_compiler.base.arrays import DType


@cache
def range_check(dtype: DType) -> LoadedCode:
    """outside(bounds, data, stride, lines, length) is 1 unless all entries lie in bounds[0]..bounds[1]."""
    module, host = ir.Module("range"), find_target("host")
    code = Function(module, "outside", "ppiii", host.index_type, llvm_type(host.index_type))
    bounds, data = code.pointer_argument(0, dtype), code.pointer_argument(1, dtype)
    stride, lines, length = map(code.index_argument, (2, 3, 4))
    packed = stride.equals(length)
    lines, length = lines.where(~packed, 1), (lines * length).where(packed, length)
    width, low, high = host.lanes(dtype), bounds[0], bounds[1]

    def outside(values: Value) -> Value:
        return (values < low) | values.compare(">", high)  # both hold for NaN

    for step, applies in (width, length >= width), (1, length < width):
        with code.when(applies):
            found = code.variable(code.constant(0, np.dtype(bool), step))
            with code.loop(0, lines) as line:
                start = data + line * stride
                with code.loop(0, length - step, step) as at:
                    found.value |= outside(start.load(at, step))
                found.value |= outside(start.load(length - step, step))
            code.builder.ret(code.index(found.value.total()).raw)
    code.builder.unreachable()
    return LoadedCode.of(module)
