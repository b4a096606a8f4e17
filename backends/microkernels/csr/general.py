"""`csr` with whole column numbers, for any machine and type."""

from collections.abc import Iterator

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.streaming import least_streamed_stride
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.microkernels.csr.gaps import core_for_gaps
from cse_compiler.backends.microkernels.gather import sum_range, unroll_for
from cse_compiler.backends.profile import Profile
from cse_compiler.base.arrays import narrowest
from cse_compiler.ir.sum_list import SumList


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    costs, lanes = job.costs, job.batch_lanes(4)
    tiles, vectors = job.tiles(lanes)
    per_term = (
        costs.csr_term
        if job.target.vector_bytes
        else job.scalar_cycles(costs.scalar_csr_term + 4 * bool(job.is_float and job.target.core), 1)
    )
    if lanes > 1:
        near = profile.columns * lanes * job.x_dtype.itemsize < 24e3
        per_term = costs.csr_tile_term + job.load_cycles(lanes) * (
            costs.csr_near_load if near else costs.csr_far_load
        )
    per_row = costs.csr_row + costs.csr_row_vector * vectors
    per_row, call = (costs.gaps_row, costs.packed_call) if job.target.core else (per_row, 0)
    term_bytes = job.stored(profile.values).itemsize + 1
    yield Candidate(
        cycles=tiles * (call + profile.nonzeros * per_term + profile.rows * per_row),
        passes="flatten" if profile.has_scales else "none",
        handicap=1.15 if core_for_gaps(job) else 1,  # the estimate of `csr/gaps` is the more exact
        emit=lambda: emit(profile.sum_list, job),
        constants=profile.nonzeros * term_bytes + profile.rows,
        code=140,
        least_code=0,
    )


def emit(sum_list: SumList, job: Job) -> Program:
    program = Program(sum_list, job, job.batch_lanes(4))
    program.streamed_stride = least_streamed_stride(sum_list.rows, program.lanes, job)
    code = program.main
    values = code.constants(job.stored(sum_list.weights))
    columns = code.constants(narrowest(sum_list.sources))
    ends = code.constants(narrowest(sum_list.starts[1:]))
    start = code.variable(code.index(0))
    with code.loop(0, sum_list.rows) as row:
        end = code.index(ends[row])
        total = sum_range(
            code,
            start.value,
            end,
            unroll_for(program, len(sum_list.sources) / sum_list.rows),
            lambda so_far, at, ahead: so_far.plus_product(
                code.read_x((columns + at)[ahead]), (values + at)[ahead].to(job.sum_dtype)
            ),
        )
        code.store(row, total)
        start.value = end
    return program.finish()


GENERAL_CSR = Microkernel(
    "csr/general",
    "a column number and a weight for each non-zero",
    _candidates,
    needs_flat=True,
    has_small_form=True,
    is_interleaved=True,
)
