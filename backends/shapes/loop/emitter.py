"""A loop over compressed arrays that computes each shared sum once and then gathers the rows.

With a batch, lanes run across it, so every adder of the graph is one vector addition.
"""

import math

import numpy as np
from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile, streaming_cycles
from cse_compiler.backends.shapes.base import Backend
from cse_compiler.backends.shapes.loop.schedule import MINUS, PLUS, WEIGHTED, Schedule, schedule

from cse_compiler.base.arrays import narrowest
from cse_compiler.ir.sum_list import SumList

_MANY_ROWS = 512


class Loop(Backend):
    name = "loop"

    def pipeline(self, profile: Profile, job: Job) -> str:
        if profile.pair_repeats < 0.2:
            return "none"
        if job.batch == 1:
            return "panels{columns=256,sums=8192,uses=4}"
        if profile.rows >= _MANY_ROWS and profile.repeats > 0.4 * profile.rows:
            return "panels{columns=4}"  # so dense that every pattern of four columns recurs
        return f"panels{{columns=96,sums=400,uses={6 if profile.rows >= _MANY_ROWS else 4}}}"

    def cycles(self, profile: Profile, job: Job) -> float:
        lanes = _lanes(job)
        tiles, vectors = job.tiles(lanes)
        terms, inline = profile.terms(reach=2.4), profile.weighted * (profile.repeats < _product_uses(job))
        if not job.target.vector_bytes:
            return job.batch * (terms * (3 + 3 * inline) + 8 * profile.rows + 5 * profile.columns)
        if lanes == 1:
            arithmetic = max(terms * (1.1 + 0.5 * inline), streaming_cycles(terms * (2 + 4 * inline)))
            return 60 + arithmetic + 2.5 * profile.rows + profile.columns / 4
        per_term = max(job.load_cycles(lanes) * (1.7 + 0.3 * profile.weighted), 1.3)
        return tiles * (80 + per_term * terms + 4 * vectors * (profile.rows + profile.columns))

    def build(self, sum_list: SumList, job: Job) -> Program:
        program = Program(job, _lanes(job))
        slot_bytes, many = program.lanes * job.sum_dtype.itemsize, sum_list.rows >= _MANY_ROWS
        block = min(
            6 if many and job.batch > 1 else 4, (job.target.registers - 4) // job.tiles(program.lanes)[1]
        )
        # Every stage reads and writes each row's total. With many rows, that costs more than leaving L1 does.
        stage_bytes = 64_000 if many else 32_000
        _Emitter(program, schedule(sum_list, block, stage_bytes // slot_bytes, _product_uses(job))).emit()
        return program.finish()


def _lanes(job: Job) -> int:
    return job.batch_lanes(2 if job.target.has_avx512 else 4)


def _product_uses(job: Job) -> int:
    """From how many uses a product is better computed once than multiplied in place."""
    return 2 if not job.target.vector_bytes else 8 if job.batch == 1 else 16


class _Emitter:
    def __init__(self, program: Program, plan: Schedule) -> None:
        self.code = code = program.main
        self.plan, job = plan, program.job
        self.slots = code.scratch(job.sum_dtype, plan.slots * code.lanes)
        self.runs = np.concatenate(plan.runs)
        # Slots are stored in the widest unit that an address mode scales for free.
        self.unit = math.gcd(code.lanes, 8 // job.sum_dtype.itemsize)
        items = np.concatenate(plan.items)
        items = np.where(np.concatenate(plan.is_row), items, items * (code.lanes // self.unit))
        self.item = code.variable(code.constants(narrowest(items)))
        self.weight = code.variable(code.constants(job.stored(np.concatenate(plan.weights))))
        self.scale = (
            code.variable(code.constants(job.stored(np.concatenate(plan.scales)))) if plan.scales else None
        )

    def emit(self) -> None:
        code, plan = self.code, self.plan
        stage = code.variable(code.constants(narrowest(np.array(plan.stages))))
        run = code.variable(code.constants(narrowest(self.runs)))
        self.slots[0] = code.zero()
        with code.walk(stage, stage.value + 3 * len(plan.stages), 3) as header:
            code.copy_x(self.slots + plan.first_input_slot * code.lanes, header[0], header[1])
            with code.walk(run, run.value + code.index(header[2]) * 5, 5) as fields:
                blocks, *counts, writes_y = (code.index(fields[position]) for position in range(5))
                lengths = [count * plan.block for count in counts]
                for final in np.unique(self.runs[:, 4]).tolist():
                    with code.when(writes_y.equals(final)), code.loop(0, blocks):
                        self._block(lengths, bool(final))

    def _slot(self, item: Value) -> Pointer:
        return self.slots + self.code.index(item) * self.unit

    def _block(self, lengths: list[Value], final: bool) -> None:
        code, block = self.code, self.plan.block
        totals = [code.variable(code.zero()) for _ in range(block)]
        for kind in PLUS, MINUS, WEIGHTED:
            if not self.runs[self.runs[:, 4] == final, 1 + kind].any():
                continue
            with code.walk(self.item, self.item.value + lengths[kind], block) as items:
                for member, total in enumerate(totals):
                    operand = self._slot(items[member]).load(0, code.lanes)
                    if kind == WEIGHTED:
                        total.value = total.value.plus_product(
                            operand, self.weight.value[member].to(code.dtype)
                        )
                    else:
                        total.value = total.value + operand if kind == PLUS else total.value - operand
                if kind == WEIGHTED:
                    self.weight.value += block
        for member, total in enumerate(totals):
            destination = self.item.value[member]
            if not final:
                self._slot(destination)[0] = total.value
            elif self.scale is None:
                code.write_y(destination, total.value)
            else:
                code.write_y(destination, total.value * self.scale.value[member].to(code.dtype))
        self.item.value += block
        if final and self.scale is not None:
            self.scale.value += block
