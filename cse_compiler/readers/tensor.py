"""One matrix of a file."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cse_compiler.arrays import Array, narrowest
from cse_compiler.errors import CompileError


@dataclass(frozen=True, eq=False)
class Tensor:
    """The real weights are scale × (codes − zero_point). Without a scale, `codes` are the weights."""

    name: str
    codes: Any = None  # outputs × inputs
    scale: Array | None = None  # these two broadcast against `codes`
    zero_point: Array | None = None
    operator: str = ""
    problem: str = ""  # why the layer is no matrix that can be compiled
    aliases: tuple[str, ...] = ()

    def matrix(self, dequantize: bool = False) -> Any:
        if self.problem:
            raise CompileError(f"tensor {self.name!r} cannot be expressed as y = T·x: {self.problem}")
        matrix = self.codes
        if self.zero_point is not None and self.zero_point.any():
            matrix = narrowest(matrix.astype(np.result_type(np.int64, self.zero_point)) - self.zero_point)
        return (
            matrix.astype(self.scale.dtype) * self.scale if dequantize and self.scale is not None else matrix
        )


def as_rows(array: Array) -> Array:
    """out × rest, as for a convolution."""
    return array.reshape(array.shape[0], array.size // max(1, array.shape[0]))


def compact(values: Array) -> Array:
    """Collapse each axis of a matrix along which it does not vary."""
    for axis in 0, 1:
        first = values[:1] if axis == 0 else values[:, :1]
        values = first if np.all(values == first) else values
    return np.array(values)


def weights_only(name: str, array: Array) -> Tensor:
    """A stored array with no operator to tell its orientation."""
    if array.ndim < 2:
        return Tensor(name, array, problem=f"it has shape {array.shape}, which is no matrix")
    if array.dtype.kind not in "biufc":
        return Tensor(name, problem=f"it holds {array.dtype}, not numbers")
    return Tensor(name, as_rows(array))
