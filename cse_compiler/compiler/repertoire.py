"""The programs of one kernel: the first for the hinted batch, and others where they pay."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.jit.executable import CYCLES_PER_THREAD, Binary, Executable, Runner
from cse_compiler.backends.jit.routes import Pace, Routes
from cse_compiler.backends.plan import Plan
from cse_compiler.backends.shapes import BACKENDS
from cse_compiler.base.arrays import Array, round_up

MOST_PROGRAMS = 3
_LONGEST_SIDES = 2**21  # beyond this, a wide tile's copies of x and y would take gigabytes
_PROBES = (1, 64, 4, 16)  # the batches that may get a program, in the order of their claims
_GAIN, _LEAST_SAVING = 1.15, 500  # what a further program must win: a factor, and cycles
_ROWS_TOGETHER = 64  # fill the widest vectors, and keep threads off each other's cache lines

# The program for a run of rows, or for all of them; None if the backend cannot make it.
Emit = Callable[[slice | None], Program | None]


class Offer(NamedTuple):
    """All that it takes to build a program again, with no ranking and no search."""

    backend: str
    batch: int
    cycles: float  # estimated, for that batch
    cycles_of_one: float  # and the backend's for a single vector
    same_graph: bool = True  # it runs the first program's graph, and not one of its own
    paced_at: int | None = None  # a larger batch that gives the same program; `cycles` are then for that one


class Member(NamedTuple):
    offer: Offer
    runner: Runner


@dataclass
class Repertoire:
    plan: Plan  # of the first program
    threads: int
    members: list[Member] = field(default_factory=list)
    _digests: list[tuple[bytes, str]] = field(
        default_factory=list
    )  # of each member's constants, and its code

    @classmethod
    def of_one(cls, plan: Plan, threads: int) -> "Repertoire":
        made, cycles = cls(plan, threads), rough_cycles(plan)
        made.add(Offer(plan.backend, plan.job.batch, cycles * plan.job.batch, cycles), emitter_of(plan))
        return made

    def add(self, offer: Offer, emit: Emit) -> bool:
        """False if there is no such program. One that the kernel has already only has its pace corrected."""
        rows = self.plan.source.rows
        if (program := emit(None)) is None:
            return False
        digest = hashlib.sha256(program.data).digest(), str(program.module)
        for number, (known, runner) in enumerate(self.members):
            if self._digests[number] == digest:
                if offer.batch > (known.paced_at or known.batch):
                    known = known._replace(cycles=offer.cycles, paced_at=offer.batch)
                    self.members[number] = Member(known, replace(runner, pace=_pace(known, runner.parts[0])))
                return True
        self._digests.append(digest)
        binary = self._binary(program, rows)
        runner = Runner((binary,), _pace(offer, binary))
        self.members.append(Member(offer, self._in_parts(runner, emit)))
        return True

    def extend(self, offers: Callable[[int], Iterator[tuple[Offer, Emit]]]) -> None:
        """`offers` gives the programs that could be built for a batch, fastest first."""
        hint, source = self.plan.job.batch, self.plan.source
        if source.rows + source.columns > _LONGEST_SIDES:
            return
        for batch in _PROBES:
            if batch != hint and len(self.members) < MOST_PROGRAMS:
                now = Routes([member.runner.pace for member in self.members], hint).cycles(batch)
                for offer, emit in offers(batch) if now > _LEAST_SAVING else ():
                    if now < max(_GAIN * offer.cycles, offer.cycles + _LEAST_SAVING) or self.add(offer, emit):
                        break

    def describe(self) -> Iterator[str]:
        for number, (offer, runner) in enumerate(self.members):
            if number:
                yield f"batches near {offer.batch} run a further program of {offer.backend}"
            if len(runner.parts) > 1:
                yield f"{len(runner.parts)} threads share the rows at batches near {offer.batch}"

    def run_alone(self, runner: Runner, x: Array) -> Array:
        """One program's y, for checks. x need not lie in the input range."""
        job, source = replace(self.plan.job, input_range=None), self.plan.source
        executable = Executable([runner], (source.rows, source.columns), job, len(runner.parts))
        y = executable.entry(x, None)
        assert y is not None
        return y

    def _binary(self, program: Program, rows: int) -> Binary:
        """Programs with the same constants share one copy."""
        binary = Binary.of(program, rows)
        held = (part.data for member in self.members for part in member.runner.parts)
        return replace(
            binary, data=next((data for data in held if np.array_equal(data, binary.data)), binary.data)
        )

    def _in_parts(self, runner: Runner, emit: Emit) -> Runner:
        """A part of the rows for each thread, if one tile is long enough and the results stay the same."""
        whole, cycles = runner.parts[0], runner.pace.cycles(1)
        count = min(self.threads, int(cycles // CYCLES_PER_THREAD), whole.rows // _ROWS_TOGETHER)
        if count < 2:
            return runner
        step, parts = round_up(-(-whole.rows // count), _ROWS_TOGETHER), []
        for first in range(0, whole.rows, step):
            if (program := emit(slice(first, first + step))) is None:
                return runner
            parts.append(self._binary(program, min(step, whole.rows - first)))
        split = replace(runner, parts=tuple(parts))
        return split if not self.plan.job.is_float or self._round_alike(runner, split) else runner

    def _round_alike(self, whole: Runner, split: Runner) -> bool:
        """With fewer rows, an emitter may add in another order. Random floats show that at once."""
        width, job = whole.pace.width, self.plan.job
        shape = max(8, width + 1), self.plan.source.columns
        x = np.random.default_rng(0).standard_normal(shape).astype(job.x_dtype.name).T
        return all(part.width == width for part in split.parts) and all(
            np.array_equal(self.run_alone(whole, x[:, :count]), self.run_alone(split, x[:, :count]))
            for count in {1, 2, 3, 4, shape[0]}
        )


def emitter_of(plan: Plan) -> Emit:
    emit, sum_list = BACKENDS[plan.backend].emit, plan.sum_list
    return lambda rows: emit(sum_list if rows is None else sum_list.of_rows(rows), plan.job)


def rough_cycles(plan: Plan) -> float:
    """For one vector, where there is no cost model."""
    return float(len(plan.sum_list.sources) + plan.source.rows + plan.source.columns)


def _pace(offer: Offer, binary: Binary) -> Pace:
    batch, width = offer.paced_at or offer.batch, binary.width
    tiles = -(-batch // width)
    if not binary.vectors:
        return Pace(width, offer.cycles / tiles, 0)
    # A slab reads its weights once, however few vectors it has.
    each = offer.cycles / batch
    per_tile = min(max(0, offer.cycles_of_one - each), offer.cycles / tiles)
    return Pace(width, per_tile, (offer.cycles - tiles * per_tile) / batch)
