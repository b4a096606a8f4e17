"""Plain vector multiply-adds over every entry, or every entry of a few diagonals: where CSE cannot help."""

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.base import Backend, dense_refusal, flattening, shares_nothing
from cse_compiler.backends.shapes.dense.diagonals.emitter import emit_diagonals
from cse_compiler.backends.shapes.dense.diagonals.layout import DiagonalLayout, diagonal_layout
from cse_compiler.backends.shapes.dense.packed.codes import scales_pay
from cse_compiler.backends.shapes.dense.slabs import choice
from cse_compiler.ir.sum_list import SumList


def chosen_diagonals(profile: Profile, job: Job) -> tuple[DiagonalLayout, float] | None:
    found = diagonal_layout(profile.flat, job)
    return found if found and found[1] < choice.cycles(profile, job) else None


def _passes(profile: Profile, job: Job) -> str:
    if not job.is_float and chosen_diagonals(profile, job):
        return flattening(profile, job)
    drops_scales = job.target.core and not job.is_float and not scales_pay(profile.flat)
    return "flatten" if drops_scales else "flatten{keep-scales=true}"


def _cycles(profile: Profile, job: Job) -> float:
    found = chosen_diagonals(profile, job)
    return found[1] if found else choice.cycles(profile, job)


def _emit(flat: SumList, job: Job) -> Program:
    found = chosen_diagonals(Profile(flat, final=True), job)
    return emit_diagonals(flat, job, found[0]) if found else choice.emit(flat, job)


DENSE = Backend(
    "dense",
    passes=_passes,
    emit=_emit,
    cycles=_cycles,
    refusal=lambda extent, final: dense_refusal("dense", extent.rows * extent.columns),
    keeps=shares_nothing,
    emit_codes=choice.emit_codes,
)
