"""Everything that a microkernel is told besides the graph."""

from dataclasses import dataclass, field

import numpy as np

from cse_compiler.backends.costs import Costs
from cse_compiler.backends.image import Image
from cse_compiler.backends.operation_costs import operation_cycles
from cse_compiler.backends.targets import Target
from cse_compiler.base.arrays import Array, DType, narrowest
from cse_compiler.ir.ranges import Interval


@dataclass(frozen=True)
class Job:
    x_dtype: DType
    sum_dtype: DType  # of every partial sum, unless the range analysis shows that a narrower one does
    y_dtype: DType
    target: Target
    batch: int = 1
    input_range: tuple[float, float] | None = None  # as the user gave it
    costs: Costs = field(default_factory=Costs)
    may_regroup: bool = True  # passes may replace the graph's shared sums; not those that a user chose
    may_search: bool = True  # passes may search for sums to share, which takes time
    counts_bytes: bool = False  # there is a budget, so candidates that are slower but smaller matter too
    for_size: bool = False  # the emitter should prefer fewer bytes to speed, as a C compiler does for -Os
    is_planar: bool = False  # each vector lies in one piece, as in a network, and is not interleaved
    image: Image | None = None  # that the vectors come from, in a network
    starts_cold: bool = False  # the other layers of a network push this one out of a part's caches
    network_terms: int = 0  # of this layer, and of all that its network runs more often

    @property
    def is_float(self) -> bool:
        return self.sum_dtype.kind == "f"

    @property
    def x_range(self) -> Interval:
        """For integer x."""
        return Interval(*map(int, self.input_range)) if self.input_range else Interval.of_type(self.x_dtype)

    @property
    def x_fits_a_byte(self) -> bool:
        return not self.is_float and (self.x_range.fits(np.int8) or self.x_range.fits(np.uint8))

    @property
    def adds_by_fma(self) -> bool:
        """Some cores add and multiply-add on separate ports. a + 1·b is as exact, and uses the second."""
        return self.is_float and "fma" in self.target.features and not self.for_size

    def scalar_cycles(self, plain: float, products: float = 0) -> float:
        """Of a step without vectors that makes one addition and so many products.

        `plain` is what it takes if those cost a cycle each. On a small core they may be calls of a library.
        """
        if not (core := self.target.core):
            return plain
        is_wide = self.sum_dtype.itemsize == 8
        names = (
            ("fadd", "fmul") if self.is_float else ("wide plain", "wide mul") if is_wide else ("plain", "mul")
        )
        is_soft = self.is_float and not (core.has_double_fpu if is_wide else core.has_fpu)
        add, product = (operation_cycles(name, self.target, is_soft) - 1 for name in names)
        product = product if core.multiplies or self.is_float or is_wide else self.costs.soft_product
        spilling = self.costs.thumb1_factor**core.is_thumb1 * self.costs.two_word_factor**is_wide
        return plain * spilling + (add + products * product) * self.costs.double_factor ** (
            is_soft and is_wide
        )

    @property
    def vector_lanes(self) -> int:
        return self.target.lanes(self.sum_dtype)

    def batch_lanes(self, most_vectors: int) -> int:
        """The tile width for this batch: a power of two, wasting at most a quarter of its lanes if it can."""
        if not self.target.vector_bytes:
            return 1
        lanes = min(self.vector_lanes * most_vectors, 1 << (self.batch - 1).bit_length())
        while lanes > self.vector_lanes and 4 * (-self.batch % lanes) > self.batch:
            lanes //= 2
        return lanes

    def tiles(self, lanes: int) -> tuple[int, int]:
        """How many tiles of this width a call takes, and how many vector registers one value fills."""
        return -(-self.batch // lanes), max(1, lanes // self.vector_lanes)

    def load_cycles(self, lanes: int) -> float:
        """Of one value: a core loads two narrow vectors in a cycle, but only one of 64 bytes."""
        return self.tiles(lanes)[1] * (
            1 if min(lanes, self.vector_lanes) * self.sum_dtype.itemsize == 64 else 0.5
        )

    def transposing(self, cycles_an_entry: float, entries: float) -> float:
        """Of a batch, for a microkernel with planar tiles that is given interleaved vectors."""
        return self.batch * cycles_an_entry * entries * (self.batch > 1 and not self.is_planar)

    def stored(self, weights: Array, dtype: DType | None = None) -> Array:
        """Weights in the type that a kernel keeps them in. Integers wrap, which exact results survive."""
        typed = weights.astype(self.sum_dtype if dtype is None else dtype)
        return typed if typed.dtype.kind == "f" and not self.for_size else narrowest(typed)
