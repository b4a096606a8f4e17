"""`unrolled` as encoded machine code, with as many columns unrolled as the flash budget allows.

The first columns, the head, may go to a loop of another backend, whose totals the unrolled code resumes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cse_compiler.backends.codegen.encoders import encoder_for
from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.base import Backend
from cse_compiler.backends.shapes.csr import CSR
from cse_compiler.backends.shapes.dense import DENSE
from cse_compiler.backends.shapes.table import TABLE
from cse_compiler.backends.shapes.table.scalar.layout import best_layout
from cse_compiler.backends.shapes.unrolled.writer import Writer
from cse_compiler.base.arrays import Array, round_up, starts_of
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.sum_list import SumList

# Allowances for the code that LLVM makes, whose size is known only afterwards.
_STAGE_CODE_BYTES = 600
_HEAD_CODE_BYTES = 1800
_COLUMN_STEP = 16


class _Split(NamedTuple):
    writer: Writer
    cycles: float  # without the output stage
    flash: int
    head: Program | None = None


def emit_compact(sum_list: SumList, job: Job) -> Program:
    split = _best_split(sum_list, job)
    writer, encoder, head = split.writer, split.writer.encoder, split.head
    program = head.continued(sum_list, job) if head else Program(sum_list, job)
    main = program.main
    totals = main.row_totals(sum_list.rows)(0)
    if head:
        main.call(head.main.raw, main.x, totals, main.data, main.scratch_base, 1, 1)
    program.executed_adders = writer.adders + (head.executed_adders if head else 0)
    saved = main.scratch(main.dtype, writer.saved_words)
    slots = main.scratch(main.dtype, 0 if encoder.slots_on_stack else writer.slots)
    main.call(encoder.function(program.module, f"{main.raw.name}.sums"), main.x, totals, saved, slots)
    main.store_totals(totals, sum_list.rows, 1)
    return program.finish()


def compact_cycles(sum_list: SumList, job: Job) -> float:
    return _best_split(sum_list, job).cycles


def whole_estimate(sum_list: SumList, job: Job) -> tuple[float, int]:
    """The cycles and bytes with every column unrolled."""
    whole = _unrolled(sum_list, job, resumes=False)
    return whole.cycles, whole.flash


def _best_split(sum_list: SumList, job: Job) -> _Split:
    """The fastest that fits, or else the smallest."""
    whole = _unrolled(sum_list, job, resumes=False)
    if job.max_flash is None or whole.flash <= job.max_flash or job.target.hosted or not sum_list.is_flat:
        return whole
    room = job.max_flash
    loops = [DENSE, CSR, *([TABLE] if best_layout(sum_list, job) else [])]
    splits = [whole, *(split for loop in loops for split in _splits(sum_list, job, loop, whole, room))]
    return min(splits, key=lambda split: (max(split.flash, room), split.cycles))


def _splits(sum_list: SumList, job: Job, loop: Backend, whole: _Split, room: int) -> list[_Split]:
    """Ever wider heads, until one fits. Each is as wide as the savings of the last suggest."""
    splits: list[_Split] = []
    before = starts_of(sum_list.uses)  # the terms left of each column
    excess, most = whole.flash + _HEAD_CODE_BYTES - room, sum_list.columns - _COLUMN_STEP
    columns, share = 0, excess / whole.flash
    while columns < most and not loop.refusal(Profile(sum_list, True).extent, True):
        wanted = int(np.searchsorted(before, share * before[-1]))
        columns = min(most, round_up(max(wanted, columns + 1), _COLUMN_STEP))
        splits.append(_split_at(sum_list, job, loop, columns))
        saved = whole.flash + _HEAD_CODE_BYTES - splits[-1].flash
        if splits[-1].flash <= room or saved <= 0:
            break
        share = before[columns] / before[-1] * excess / saved
    return splits


def _split_at(sum_list: SumList, job: Job, loop: Backend, columns: int) -> _Split:
    in_head = sum_list.sources < columns
    rest = _unrolled(_only(sum_list, ~in_head), job, resumes=True)
    head = replace(_only(sum_list, in_head), columns=columns, stage=OutputStage())
    ram = None if job.max_ram is None else max(1, job.max_ram - 4 * (sum_list.rows + rest.writer.slots))
    flash = max(1, (job.max_flash or 0) - rest.flash)
    head_job = replace(job, y_dtype=job.sum_dtype, batch=1, max_flash=flash, max_ram=ram)
    program = loop.emit(head, head_job)
    assert loop.cycles is not None
    cycles = rest.cycles + loop.cycles(Profile(head, False), head_job)
    return _Split(rest.writer, cycles, rest.flash + len(program.data) + _HEAD_CODE_BYTES, program)


def _unrolled(sum_list: SumList, job: Job, resumes: bool) -> _Split:
    encoder = encoder_for(job)
    assert encoder is not None
    writer = Writer(sum_list, job, encoder, resumes).write()
    varying = [array for array in sum_list.stage.arrays.values() if np.any(array != array[0])]
    stage_bytes = _STAGE_CODE_BYTES + sum(4 * array.size for array in varying)
    return _Split(writer, encoder.cycles, len(encoder.code) + stage_bytes)


def _only(flat: SumList, kept: Array) -> SumList:
    starts = starts_of(np.bincount(flat.owners[kept], minlength=flat.rows))
    return replace(flat, starts=starts, sources=flat.sources[kept], weights=flat.weights[kept], tables=None)
