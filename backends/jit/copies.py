"""Native routines that move a block of a batch between the caller's layout and a tile's.

Both take (to, to_stride, from, from_stride, rows, columns), in elements. The shape is that of `from`.
"""

import numpy as np
from llvmlite import ir

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.transpose import transpose
from cse_compiler.backends.jit.loader import LoadedCode
from cse_compiler.backends.targets import find_target

_loaded: dict[int, LoadedCode] = {}


def copy_routines(size: int) -> LoadedCode:
    """`copy` and `transpose` for elements of `size` bytes. If threads race to make them, all get the same."""
    return _loaded.get(size) or _loaded.setdefault(size, _compile(size))


def _compile(size: int) -> LoadedCode:
    module, host = ir.Module("copies"), find_target("host")
    dtype = np.dtype(f"u{size}")
    for name in "copy", "transpose":
        code = Function(module, name, "pipiii", host.index_type)
        if name == "copy":
            _copy(code, dtype.name, min(8, host.lanes(dtype)))
        else:
            _transpose(code, dtype.name)
        code.finish()
    return LoadedCode.of(module)


def _copy(code: Function, dtype: str, width: int) -> None:
    to, source = code.pointer_argument(0, dtype), code.pointer_argument(2, dtype)
    to_stride, stride, rows, columns = map(code.index_argument, (1, 3, 4, 5))
    with code.loop(0, rows) as row:
        for start, stop, step in (code.index(0), columns & -width, width), (columns & -width, columns, 1):
            with code.loop(start, stop, step) as column:
                to[row * to_stride + column] = source.load(row * stride + column, step)


def _transpose(code: Function, dtype: str) -> None:
    to, source = code.pointer_argument(0, dtype), code.pointer_argument(2, dtype)
    to_stride, stride, rows, columns = map(code.index_argument, (1, 3, 4, 5))
    transpose(code, to, to_stride, source, stride, rows, columns, find_target("host"))
