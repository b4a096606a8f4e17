"""Plain vector multiply-adds over every entry, for matrices that CSE cannot help."""

from cse_compiler.backends.cores import small_core
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.base import Backend, dense_refusal, shares_nothing
from cse_compiler.backends.shapes.dense.packed.codes import scales_pay
from cse_compiler.backends.shapes.dense.slabs.choice import cycles, emit, emit_codes


def _passes(profile: Profile, job: Job) -> str:
    drops_scales = small_core(job.target) and not job.is_float and not scales_pay(profile.flat)
    return "flatten" if drops_scales else "flatten{keep-scales=true}"


DENSE = Backend(
    "dense",
    passes=_passes,
    emit=emit,
    cycles=cycles,
    refusal=lambda extent, final: dense_refusal("dense", extent.rows * extent.columns),
    keeps=shares_nothing,
    emit_codes=emit_codes,
)
