""".npy files."""

import io
from typing import IO

from numpy.lib import format as npy

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.readers.file import File
from cse_compiler.readers.limits import check_claim
from cse_compiler.readers.tensor import Tensor


def read(file: File) -> list[Tensor]:
    return [Tensor(file.name, read_npy(io.BytesIO(file.content), len(file.content)))]


def read_npy(file: IO[bytes], size: int) -> Array:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise CompileError("it holds pickled objects, which are never loaded; save a numeric array")
    if (claimed := check_claim(shape, dtype.itemsize)) > size - file.tell():
        raise CompileError(
            f"it is truncated: shape {shape} needs {claimed:,} bytes, and {size - file.tell():,} are there"
        )
    file.seek(0)
    array: Array = npy.read_array(file, allow_pickle=False)
    return array
