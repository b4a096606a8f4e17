"""Encoded code for as many columns as the flash has room for, and a loop for the others.

The loop, which is another microkernel, takes the first columns and leaves each row's total in memory. The
encoded code resumes from there. If the loop fetches from tables, the graph has those for just its columns.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from cse_compiler.backends.codegen.encoders import encoder_for
from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel, frontier
from cse_compiler.backends.microkernels.csr.gaps import GAPS
from cse_compiler.backends.microkernels.dense.packed import PACKED
from cse_compiler.backends.microkernels.table.scalar import SCALAR_TABLES
from cse_compiler.backends.microkernels.table.scalar.layout import ScalarTableLayout
from cse_compiler.backends.microkernels.unrolled.encoded import CALLING_BYTES, compiles_quickly, written
from cse_compiler.backends.microkernels.unrolled.encoded.estimate import Written, estimates
from cse_compiler.backends.microkernels.unrolled.encoded.writer import Writer
from cse_compiler.backends.profile import Profile
from cse_compiler.base.arrays import starts_of
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.sum_list import SumList
from cse_compiler.ir.table_matrix import TableMatrix

_LOOPS = (*PACKED, GAPS, SCALAR_TABLES)
_CYCLES_A_BYTE = 0.3  # about what unrolling gains, so a loop must not spend bytes on less
_MOST_SPLITS = 80


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    if not job.counts_bytes or job.target.hosted or not encoder_for(job):
        return
    if isinstance(tables := profile.graph, TableMatrix) and (rest := tables.rest) is not None:
        head = Profile(replace(tables, rest=None, stage=OutputStage()))
        for loop in frontier(SCALAR_TABLES.candidates(head, _head_job(job)), job, _CYCLES_A_BYTE):
            assert loop.emit is not None
            for tail in profile.remembered("rest", partial(estimates, rest, job, resumes=True))[::3]:
                yield _joined(profile, job, loop, tail, partial(_emit, profile, job, loop.emit, rest, tail))
    elif profile.is_flat and profile.terms:
        yield from _splits(profile, job)


def _splits(profile: Profile, job: Job) -> Iterator[Candidate]:
    """Each loop is estimated for all the columns, and a split takes its share of that."""
    flat, tails = profile.sum_list, written(profile, job)
    whole = Profile(flat.of_columns(0, flat.columns))
    owners = {loop: one for one in _LOOPS for loop in one.candidates(whole, _head_job(job))}
    terms_before = starts_of(flat.uses) / profile.terms
    for loop in frontier(owners, job, _CYCLES_A_BYTE):
        tables = loop.layout if isinstance(loop.layout, ScalarTableLayout) else None
        unit = tables.width if tables else 4
        step = unit * -(-flat.columns // (unit * _MOST_SPLITS))
        for columns in range(step, flat.columns - step + 1, step) if loop.flash < tails[0].nbytes else ():
            left = 1 - terms_before[columns]
            share = 1 - left if owners[loop] is GAPS else columns / flat.columns
            cycles = share * loop.cycles + (1 - share) * job.costs.mixed_loop_row * flat.rows
            head = replace(loop, cycles=cycles, constants=share * loop.constants)
            # Only where the loop needs no RAM is it worth giving up slots.
            for tail in tails[::3] if loop.scratch < tails[0].stack else tails[:1]:
                stack = tail.stack - 4 * max(0, min(tail.most_slots, flat.columns) - (flat.columns - columns))
                part = tail._replace(cycles=left * tail.cycles, nbytes=left * tail.nbytes, stack=stack)
                if tables:
                    yield replace(_joined(profile, job, head, part, None), passes=tables.passes(columns))
                else:
                    emit = partial(_emit_split, profile, job, owners[loop], head, columns, part)
                    # A loop that is faster than straight-line code gets no more columns than it must.
                    handicap = (
                        max(1, (1 + share) * tail.cycles / (cycles + part.cycles))
                        if loop.cycles < tail.cycles
                        else 1
                    )
                    yield replace(_joined(profile, job, head, part, emit), handicap=handicap)


def _head_job(job: Job) -> Job:
    return replace(job, y_dtype=job.sum_dtype, batch=1)


def _joined(
    profile: Profile, job: Job, head: Candidate, tail: Written, emit: Callable[[], Program] | None
) -> Candidate:
    return Candidate(
        cycles=job.batch * (head.cycles + tail.cycles + 2 * job.costs.encoded_row * profile.rows),
        emit=emit,
        constants=head.constants + 0.95 * tail.nbytes,
        code=head.code + 0.05 * tail.nbytes + CALLING_BYTES,
        scratch=head.scratch + tail.scratch,
        stack=tail.stack,
    )


def _emit_split(
    profile: Profile, job: Job, loop: Microkernel, head: Candidate, columns: int, tail: Written
) -> Program:
    """Of the loop's variants for these columns, it takes the one most like that which was estimated."""
    flat = profile.sum_list
    variants = [*loop.candidates(Profile(flat.of_columns(0, columns)), _head_job(job))]
    variants = variants or [*PACKED[3].candidates(Profile(flat.of_columns(0, columns)), _head_job(job))]
    emit = min(variants, key=lambda one: (max(one.flash, head.flash + 32), one.cycles)).emit
    assert emit is not None
    return _emit(profile, job, emit, flat.of_columns(columns, flat.columns), tail)


def _emit(
    profile: Profile, job: Job, emit_head: Callable[[], Program], rest: SumList, tail: Written
) -> Program:
    head, writer = emit_head(), Writer(rest, job, tail.most_slots, resumes=True).write()
    return writer.finish(head.continued(profile.form, job), head)


MIXED = Microkernel(
    "unrolled/mixed",
    "a loop over the first columns, and straight-line code for the others",
    _candidates,
    compiles_quickly=lambda profile, job: not profile.is_flat or compiles_quickly(profile, job),
)
