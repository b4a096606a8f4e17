"""Compressed sparse rows: the paper's yardstick, and the best code for a matrix with almost nothing in it."""

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.base import Backend, flattening, shares_nothing
from cse_compiler.backends.shapes.csr import plain
from cse_compiler.backends.shapes.csr.gap_layout import best_layout
from cse_compiler.backends.shapes.csr.gaps import emit_gaps
from cse_compiler.ir.sum_list import SumList


def cycles(profile: Profile, job: Job) -> float:
    best = best_layout(profile.flat, job)
    return job.batch * best[1].cycles if best else plain.cycles(profile, job)


def emit(flat: SumList, job: Job) -> Program:
    best = best_layout(flat, job)
    return emit_gaps(flat, job, best[0]) if best else plain.emit(flat, job)


CSR = Backend("csr", flattening, emit, cycles, keeps=shares_nothing, takes_scales=False)
