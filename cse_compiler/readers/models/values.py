"""A constant of an ONNX or a TFLite file, and the error for one that cannot be read."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError


class NotRead(CompileError):
    """Why one value or layer is not read. The rest of the file may be."""


@contextlib.contextmanager
def as_not_read(what: str) -> Iterator[None]:
    """Around the work on one node: numpy and onnx each fail on an odd one in ways of their own."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (NotRead, MemoryError):
        raise
    except Exception as error:
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise NotRead(f"{what} is not read ({cause})") from error


@dataclass(frozen=True)
class CodedArray:
    """scale × (codes − zero_point), or the codes alone."""

    codes: Array  # always of a type that numpy has itself
    scale: Array | None = None  # these two have the shape of `codes`
    zero_point: Array | None = None
    narrow_type: int = 0  # the ONNX element type, if `codes` had to be widened from it

    def rearranged(self, how: Callable[[Array], Array]) -> "CodedArray":
        scale, zero_point = (None if part is None else how(part) for part in (self.scale, self.zero_point))
        return replace(self, codes=how(self.codes), scale=scale, zero_point=zero_point)

    def quantized(self, scale: Any, zero_point: Any) -> "CodedArray":
        shape = self.codes.shape
        return CodedArray(self.codes, np.broadcast_to(scale, shape), np.broadcast_to(zero_point, shape))

    def real(self) -> Array:
        if self.scale is None or self.zero_point is None:
            return self.codes
        levels = (self.codes.astype(np.float64) - self.zero_point).astype(self.scale.dtype)
        return np.asarray(levels * self.scale)
