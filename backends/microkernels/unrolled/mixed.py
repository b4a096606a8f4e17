"""Encoded code for as many columns as the flash has room for, and a loop for the others.

The loop, which is another microkernel, takes the first columns and leaves each row's total in memory. The
encoded code resumes from there. If the loop fetches from tables, the graph has those for just its columns.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cse_compiler.backends.codegen.encoders import encoder_for
from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel, frontier
from cse_compiler.backends.microkernels.csr.gaps import GAPS
from cse_compiler.backends.microkernels.csr.general import GENERAL_CSR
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

_LOOPS = (*PACKED, GAPS, GENERAL_CSR, SCALAR_TABLES)
_CYCLES_A_BYTE = 0.3  # about what unrolling gains, so a loop must not spend bytes on less
_MOST_SPLITS = 64
_JUST_BEHIND = 0.05  # of a candidate's own cycles, so that the faster of two still comes first
_SLACK = 1.02  # a loop's bytes are not quite in proportion to its columns


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    if not job.counts_bytes or job.target.hosted or not encoder_for(job):
        return
    if isinstance(tables := profile.graph, TableMatrix) and (rest := tables.rest) is not None:
        head = Profile(replace(tables, rest=None, stage=OutputStage()))
        for loop in frontier(SCALAR_TABLES.candidates(head, _head_job(job)), job, _CYCLES_A_BYTE):
            assert loop.emit is not None
            for tail in profile.remembered("rest", partial(estimates, rest, job, resumes=True))[::3]:
                emit = partial(_emit, profile, job, loop.emit, rest, tail)
                yield _joined(profile, job, loop, tail, emit=emit)
    elif profile.is_flat and profile.terms:
        yield from _splits(profile, job)


def _splits(profile: Profile, job: Job) -> Iterator[Candidate]:
    """Each loop is estimated for all the columns, and a split takes its share of that."""
    flat, tails = profile.sum_list, written(profile, job)
    whole = Profile(flat.of_columns(0, flat.columns))
    owners = {loop: one for one in _LOOPS for loop in one.candidates(whole, _head_job(job))}
    terms_before = (starts_of(flat.uses) / profile.terms).tolist()
    used = np.cumsum(flat.uses[::-1] > 0)[::-1].tolist()  # columns that are read, from each one on
    for loop in _useful(owners, tails[0]):
        tables = loop.layout if isinstance(loop.layout, ScalarTableLayout) else None
        unit = tables.width if tables else 4
        splits = min(_MOST_SPLITS, (tails[0].nbytes - loop.constants) // 200 + 1)
        step = unit * math.ceil(flat.columns / (unit * splits))
        for columns in reversed(range((flat.columns - 1) // unit * unit, 0, -step)):
            left = 1 - terms_before[columns]
            share = 1 - left if owners[loop].backend == "csr" else columns / flat.columns
            cycles = share * loop.cycles + (1 - share) * job.costs.mixed_loop_row * flat.rows
            head = replace(loop, cycles=cycles, constants=share * loop.constants)
            # Only where the loop needs little RAM is it worth giving up slots.
            for tail in tails[::3] if loop.scratch < tails[0].stack else tails[:1]:
                stack = tail.stack - 4 * max(0, min(tail.most_slots, used[0]) - used[columns])
                part = tail._replace(cycles=left * tail.cycles, nbytes=left * tail.nbytes, stack=stack)
                if tables:
                    yield _joined(profile, job, head, part, passes=tables.passes(columns))
                    continue
                emit = partial(_emit_split, profile, job, owners[loop], head, columns, part)
                yield _behind(tail, _joined(profile, job, head, part, emit=emit), job)


def _behind(whole: Written, mixed: Candidate, job: Job) -> Candidate:
    """Whoever asks for `unrolled` gets no loop, even a faster one, if straight-line code fits."""
    straight = Candidate(cycles=job.batch * whole.cycles, code=whole.nbytes, straight_bytes=whole.nbytes)
    return replace(
        mixed, handicap=max(1, _JUST_BEHIND + straight.likely_cycles(job) / mixed.likely_cycles(job))
    )


def _useful(loops: Iterable[Candidate], whole: Written) -> list[Candidate]:
    """Those that lose the fewest cycles for each byte that they save, among those of about their size."""
    smaller = [one for one in loops if one.flash < whole.nbytes]
    kept: list[Candidate] = []
    for one in sorted(smaller, key=lambda one: (one.cycles - whole.cycles) / (whole.nbytes - one.flash)):
        flash, scratch = one.flash + 0.1 * (whole.nbytes - one.flash), 1.2 * one.scratch
        if not any(other.flash <= flash and other.scratch <= scratch for other in kept):
            kept.append(one)
    return list(dict.fromkeys([*kept, *sorted(smaller, key=lambda one: one.flash)[:1]]))


def _head_job(job: Job) -> Job:
    return replace(job, y_dtype=job.sum_dtype, batch=1)


def _joined(profile: Profile, job: Job, head: Candidate, tail: Written, **others: Any) -> Candidate:
    joining = job.costs.packed_call + 2 * job.costs.encoded_row * profile.rows
    return Candidate(
        cycles=job.batch * (head.cycles + tail.cycles + joining),
        constants=head.constants + tail.nbytes,
        code=head.code + CALLING_BYTES,
        least_code=head.code / 3 - (1.05 - tail.certain) * tail.nbytes,
        scratch=head.scratch + tail.scratch,
        stack=tail.stack,
        straight_bytes=tail.nbytes,
        loop_bytes=head.loop_bytes,
        bytes_a_load=head.bytes_a_load,
        **others,
    )


def _emit_split(
    profile: Profile, job: Job, loop: Microkernel, head: Candidate, columns: int, tail: Written
) -> Program:
    """Of the loop's variants for these columns, it takes the one most like that which was estimated."""
    flat = profile.sum_list
    first = Profile(flat.of_columns(0, columns))
    # `csr/gaps` has none if these columns are all zeros, but some other loop has.
    variants = next(filter(None, ([*one.candidates(first, _head_job(job))] for one in (loop, *_LOOPS))))
    emit = min(variants, key=lambda one: (max(one.flash, _SLACK * head.flash + 32), one.cycles)).emit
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
    most_network_terms=300_000,
)
