"""The instruction with which `dense` multiplies, and the types that it needs."""

from dataclasses import dataclass

import numpy as np

from cse_compiler.backends.codegen.values import Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.base.arrays import DType, is_whole, narrowest


@dataclass(frozen=True)
class Product:
    """How weights meet inputs: each lane takes `depth` neighbouring columns in one instruction."""

    stored: DType
    x_dtype: DType
    depth: int = 1
    intrinsic: str = ""

    def add(self, total: Value, weights: Value, x: Value, masked: bool) -> Value:
        if self.depth == 4:
            return total.intrinsic(self.intrinsic, total, x.view(np.int32), weights.view(np.int32))
        if self.depth == 2:
            return total + total.intrinsic(self.intrinsic, x, weights.to(np.int16))
        weights = weights.to(total.dtype)
        grown = total.plus_product(weights, x)
        return grown.where(weights.differs(0), total) if masked else grown


def product_for(profile: Profile, job: Job) -> Product:
    target, weights = job.target, profile.values
    small = (
        not job.is_float and is_whole(weights) and np.abs(weights).max(initial=0) <= np.iinfo(np.int16).max
    )
    stored = np.dtype(
        np.int8 if weights.min(initial=0) >= -128 and weights.max(initial=0) <= 127 else np.int16
    )
    if small and job.sum_dtype == np.int32 and job.x_range.fits(np.int16) and target.has_avx2:
        bits = 8 * target.vector_bytes
        if stored.itemsize == 1 and job.x_fits_a_byte and target.has_vnni:
            return Product(stored, np.dtype(np.uint8), 4, f"llvm.x86.avx512.vpdpbusd.{bits}")
        name = "llvm.x86.avx512.pmaddw.d.512" if target.has_avx512 else "llvm.x86.avx2.pmadd.wd"
        return Product(stored, np.dtype(np.int16), 2, name)
    # Converting costs an instruction, which pays once the weights no longer fit the first cache.
    if job.for_size or not job.is_float or profile.nonzeros > 6000:
        return Product(narrowest(weights.astype(job.sum_dtype)).dtype, job.sum_dtype)
    return Product(job.sum_dtype, job.sum_dtype)
