"""Plain vector multiply-adds over every entry, for matrices that CSE cannot help."""

from cse_compiler.backends.cores import small_core
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.base import Backend, dense_refusal, shares_nothing
from cse_compiler.backends.shapes.dense.cost import cycles
from cse_compiler.backends.shapes.dense.emitter import emit
from cse_compiler.backends.shapes.dense.packed.codes import scales_pay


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
)
