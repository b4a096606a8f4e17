"""The programs of one kernel: the first for the hinted batch, and others for batches where they pay."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.jit.executable import CYCLES_PER_THREAD, Binary, Executable, Runner
from cse_compiler.backends.jit.routes import Pace, Routes
from cse_compiler.backends.microkernels import BACKENDS
from cse_compiler.base.arrays import Array, round_up
from cse_compiler.compiler.choice import Choice
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.compiler.selector import Selector
from cse_compiler.ir.code_matrix import CodeMatrix
from cse_compiler.ir.packed_matrix import PackedMatrix

MOST_PROGRAMS = 3
_LONGEST_SIDES = 2**21  # beyond this, a wide tile's copies of x and y would take gigabytes
_PROBES = (1, 64, 4, 16)  # the batches that may get a program, in the order of their claims
_GAIN, _LEAST_SAVING = 1.15, 500  # what a further program must win: a factor, and cycles
_MOST_UNROLLED_UNASKED = 3000  # terms, which LLVM compiles in a fraction of a second
_ROWS_TOGETHER = 64  # fill the widest vectors, and keep threads off each other's cache lines


class ProgramRecord(NamedTuple):
    """All that it takes to build a program again, with no ranking and no search."""

    microkernel: str
    batch: int
    cycles: float  # estimated, for that batch
    cycles_of_one: float  # and for a single vector
    same_graph: bool = True  # it runs the first program's graph, and not one of its own
    paced_at: int | None = None  # a larger batch that gives the same program; `cycles` are then for that one


class Member(NamedTuple):
    record: ProgramRecord
    runner: Runner
    digest: tuple[bytes, str]  # of its constants, and its code


class Programs:
    def __init__(
        self, first: Choice, explanation: str, threads: int, record: ProgramRecord | None = None
    ) -> None:
        self.plan, self.threads = first.plan(explanation), threads
        self.members: list[Member] = []
        self.add(first, record or _record_of(first, same_graph=True))
        if isinstance(self.plan.source, CodeMatrix):
            self.plan = replace(self.plan, source=PackedMatrix.of(self.plan.source))

    def add(self, choice: Choice, record: ProgramRecord) -> None:
        """A program that the kernel has already only has its pace corrected."""
        record, program = record._replace(microkernel=choice.plan().microkernel), choice.program()
        digest = hashlib.sha256(program.data).digest(), str(program.module)
        for number, (known, runner, known_digest) in enumerate(self.members):
            if known_digest == digest:
                if record.batch > (known.paced_at or known.batch):
                    known = known._replace(cycles=record.cycles, paced_at=record.batch)
                    runner = replace(runner, pace=_pace(known, runner.parts[0]))
                    self.members[number] = Member(known, runner, digest)
                return
        binary = self._binary(program, self.plan.source.rows)
        runner = self._in_parts(Runner((binary,), _pace(record, binary)), choice)
        self.members.append(Member(record, runner, digest))

    def extend(self, start: Prepared, first: Choice, backend: str) -> None:
        """`start` is where the selector took over, and `backend` the user's word. No search runs again."""
        plan, hint = self.plan, self.plan.job.batch
        is_huge = plan.source.rows + plan.source.columns > _LONGEST_SIDES
        if is_huge or BACKENDS[plan.backend].is_yardstick or not plan.job.target.vector_bytes:
            return
        kept = first.prepared.with_job(may_regroup=False, may_search=False)
        sources = [(kept, backend)]
        if start.job.may_regroup:
            sources = [(start.with_job(may_search=False), backend)]
            was_searched = plan.backend != "table" and kept.profile.shares_sums
            sources += [(kept, plan.backend if backend == "auto" else backend)] * was_searched
        for batch in _PROBES:
            now = Routes([member.runner.pace for member in self.members], hint).cycles(batch)
            if batch == hint or len(self.members) == MOST_PROGRAMS or now <= _LEAST_SAVING:
                continue
            selectors = [_quick_selector(source.with_job(batch=batch), name) for source, name in sources]
            best = min((one for one in selectors if one.choices), key=Selector.least_rank, default=None)
            if best and now >= max(_GAIN * best.least_rank(), best.least_rank() + _LEAST_SAVING):
                choice = best.fastest()
                self.add(choice, _record_of(choice, same_graph=not best.prepared.job.may_regroup))

    def describe(self) -> Iterator[str]:
        for number, (record, runner, _) in enumerate(self.members):
            if number:
                yield f"batches near {record.batch} run a further program of {record.microkernel}"
            if len(runner.parts) > 1:
                yield f"{len(runner.parts)} threads share the rows at batches near {record.batch}"

    def _run_alone(self, runner: Runner, x: Array) -> Array:
        """One program's y. x need not lie in the input range."""
        job, source = replace(self.plan.job, input_range=None), self.plan.source
        executable = Executable([runner], (source.rows, source.columns), job, len(runner.parts))
        y: Array | None = executable.entry(x, None)
        assert y is not None
        return y

    def _binary(self, program: Program, rows: int) -> Binary:
        """Programs with the same constants share one copy."""
        binary = Binary.of(program, rows)
        held = (part.data for member in self.members for part in member.runner.parts)
        same = next((data for data in held if np.array_equal(data, binary.data)), binary.data)
        return replace(binary, data=same)

    def _in_parts(self, runner: Runner, choice: Choice) -> Runner:
        """A part of the rows for each thread, if one tile is long enough and the results stay the same."""
        whole, cycles = runner.parts[0], runner.pace.cycles(1)
        count = min(self.threads, int(cycles // CYCLES_PER_THREAD), whole.rows // _ROWS_TOGETHER)
        if count < 2:
            return runner
        step, parts = round_up(-(-whole.rows // count), _ROWS_TOGETHER), []
        job = replace(choice.prepared.job, may_regroup=False, may_search=False)
        for first in range(0, whole.rows, step):
            profile = choice.prepared.profile.of_rows(slice(first, first + step))
            candidates = [one for one in choice.microkernel.candidates(profile, job) if one.emit]
            if not candidates or not (emit := min(candidates, key=lambda one: one.cycles).emit):
                return runner
            parts.append(self._binary(emit(), min(step, whole.rows - first)))
        split = replace(runner, parts=tuple(parts))
        return split if not self.plan.job.is_float or self._round_alike(runner, split) else runner

    def _round_alike(self, whole: Runner, split: Runner) -> bool:
        """With fewer rows, an emitter may add in another order. Random floats show that at once."""
        width, job = whole.pace.width, self.plan.job
        shape = max(8, width + 1), self.plan.source.columns
        x = np.random.default_rng(0).standard_normal(shape).astype(job.x_dtype.name).T
        return all(part.width == width for part in split.parts) and all(
            np.array_equal(self._run_alone(whole, x[:, :count]), self._run_alone(split, x[:, :count]))
            for count in {1, 2, 3, 4, shape[0]}
        )


def _quick_selector(prepared: Prepared, backend: str) -> Selector:
    """Without the microkernels that would add much to the compile time or the memory."""
    selector, profile = Selector(prepared, backend), prepared.profile

    def is_quick(choice: Choice) -> bool:
        microkernel = choice.microkernel
        if microkernel.backend == "unrolled" and backend == "auto" and profile.terms > _MOST_UNROLLED_UNASKED:
            return False
        writes_out = isinstance(profile.graph, CodeMatrix) and not microkernel.reads_codes
        return not writes_out and microkernel.compiles_quickly(profile, prepared.job)

    selector.choices = list(filter(is_quick, selector.choices))
    return selector


def _record_of(choice: Choice, same_graph: bool) -> ProgramRecord:
    prepared, batch, cycles = choice.prepared, choice.prepared.job.batch, min(choice.cycles, 1e29)
    alone = replace(prepared.job, batch=1, may_regroup=False, may_search=False)
    candidates = choice.microkernel.candidates(prepared.profile, alone) if batch > 1 else ()
    singles = [Choice.of(replace(prepared, job=alone), choice.microkernel, one).cycles for one in candidates]
    of_one = min(singles, default=cycles / batch)
    return ProgramRecord(choice.microkernel.name, batch, cycles, max(1, of_one), same_graph)


def _pace(record: ProgramRecord, binary: Binary) -> Pace:
    batch, width = record.paced_at or record.batch, binary.width
    tiles = -(-batch // width)
    if not binary.vectors:
        return Pace(width, record.cycles / tiles, 0)
    # A planar tile reads its weights once, however few vectors it has.
    each = record.cycles / batch
    per_tile = min(max(0, record.cycles_of_one - each), record.cycles / tiles)
    return Pace(width, per_tile, (record.cycles - tiles * per_tile) / batch)
