"""Reads a big file a piece at a time. It is not mapped, since a cap on address space would forbid that."""

import io
import math
import os
from collections.abc import Callable
from typing import BinaryIO

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.readers.file import File
from cse_compiler.readers.limits import check_size
from cse_compiler.readers.tensor import LazyTensor, Tensor, no_matrix, weights_only

_HELD_BYTES = 1 << 24  # a smaller file is read at once, and may then change or go


class Pieces:
    def __init__(self, file: File) -> None:
        self._path = file.path.absolute()
        self._status = self._path.stat()
        held = self._status.st_size <= _HELD_BYTES or not self._path.is_file()
        self._content = file.content if held else None
        self.size = self._status.st_size if self._content is None else len(self._content)

    def open(self) -> BinaryIO:
        if self._content is not None:
            return io.BytesIO(self._content)
        try:
            if _version(self._path.stat()) != _version(self._status):
                raise CompileError(f"{self._path} has changed since its tensors were listed")
            return self._path.open("rb")
        except OSError as error:
            raise CompileError(f"cannot read {self._path}: {error.strerror or error}") from error

    def rows(self, start: int, size: int, height: int, wanted: int | None) -> Array:
        """The bytes of the first `wanted` rows of a tensor of `size` bytes, or of all."""
        if wanted is not None and wanted < height:
            size = size // height * wanted
        check_size(size, "the tensor")
        with self.open() as stream:
            stream.seek(start)
            return np.frombuffer(stream.read(size), np.uint8)


def _version(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns


def plain_tensor(
    name: str, shape: tuple[int, ...], array: Callable[[int | None], Array], problem: str = ""
) -> Tensor:
    """`weights_only` for an array that is read later; `array(n)` gives its first n rows."""
    if len(shape) < 2:
        problem = problem or no_matrix(shape)
    else:
        shape = (shape[0], math.prod(shape[1:]))
    return LazyTensor.of(name, shape, lambda rows: weights_only(name, array(rows)), problem).without_scale()
