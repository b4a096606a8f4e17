"""Everything that a backend is told besides the graph."""

from dataclasses import dataclass

from cse_compiler.arrays import Array, DType, narrowest
from cse_compiler.backends.targets import Target


@dataclass(frozen=True)
class Job:
    x_dtype: DType
    y_dtype: DType  # also the type of every partial sum, unless a backend proves that a narrower one does
    target: Target
    batch: int = 1
    smallest: bool = False  # prefer fewer bytes to speed

    @property
    def is_float(self) -> bool:
        return self.y_dtype.kind == "f"

    @property
    def vector_lanes(self) -> int:
        return self.target.lanes(self.y_dtype)

    def batch_lanes(self, most_vectors: int) -> int:
        """The tile width for this batch: a power of two, wasting at most a quarter of its lanes if it can."""
        lanes = min(self.vector_lanes * most_vectors, 1 << (self.batch - 1).bit_length())
        while lanes > self.vector_lanes and 4 * (-self.batch % lanes) > self.batch:
            lanes //= 2
        return lanes

    def stored(self, weights: Array) -> Array:
        """Weights in the type that a kernel keeps them in. Integers wrap, which exact results survive."""
        typed = weights.astype(self.y_dtype)
        return typed if self.is_float and not self.smallest else narrowest(typed)
