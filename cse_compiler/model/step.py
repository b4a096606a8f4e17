"""What every step of a model is."""

import re
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cse_compiler.base.arrays import Array, DType
from cse_compiler.base.errors import CompileError

FLOAT32, INT32 = np.dtype(np.float32), np.dtype(np.int32)
TENSOR_TYPES = tuple(map(np.dtype, ("float32", "int8", "uint8", "int16", "uint16", "int32")))


class TensorType(NamedTuple):
    shape: tuple[int, ...]  # of one sample
    dtype: DType

    def __str__(self) -> str:
        return f"{self.dtype}[{', '.join(map(str, self.shape))}]"


@dataclass(frozen=True, eq=False)
class Step:
    arity: ClassVar[int] = 1

    @property
    def op(self) -> str:
        return re.sub(r"(?<=.)(?=[A-Z])", "-", type(self).__name__).lower()

    def result(self, *inputs: TensorType) -> TensorType:
        """Raises CompileError if the step's parameters do not suit these inputs."""
        raise NotImplementedError

    def evaluate(self, *inputs: Array) -> Array:
        """The arrays have a batch axis in front."""
        raise NotImplementedError

    def details(self) -> str:
        """The parameters in a few words."""
        return ""

    def require(self, holds: object, otherwise: str) -> None:
        if not holds:
            raise CompileError(f"{self.op} {otherwise}")

    def require_float(self, *inputs: TensorType) -> None:
        for given in inputs:
            self.require(given.dtype == FLOAT32, f"takes float32, not {given.dtype}")

    def require_broadcast(self, x: TensorType, *names: str) -> None:
        for name in names:
            shape = getattr(self, name).shape
            pairs = zip(shape[::-1], x.shape[::-1], strict=False)
            fits = len(shape) <= len(x.shape) and all(own in (1, other) for own, other in pairs)
            self.require(fits, f"has a {name} of shape {shape}, which does not suit {x}")

    def _set(self, **values: Any) -> None:
        """For __post_init__, which brings parameters into one form."""
        for name, value in values.items():
            object.__setattr__(self, name, value)


def brief(values: Array) -> str:
    """One number, or the span of several."""
    low, high = values.min(), values.max()
    return f"{low:.6g}" if low == high else f"{low:.6g}..{high:.6g}"
