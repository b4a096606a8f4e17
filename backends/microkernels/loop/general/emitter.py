"""Emits a loop that walks a `Schedule`."""

import math

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.loop.schedule import MINUS, PLUS, WEIGHTED, Schedule, schedule_of
from cse_compiler.base.arrays import narrowest
from cse_compiler.ir.sum_list import SumList

MANY_ROWS = 512


def tile_lanes(job: Job) -> int:
    return job.batch_lanes(2 if job.target.has_avx512 else 4)


def emit(sum_list: SumList, job: Job) -> Program:
    program, has_many_rows = Program(sum_list, job, tile_lanes(job)), sum_list.rows >= MANY_ROWS
    registers = (job.target.registers - 4) // job.tiles(program.lanes)[1]
    block = min(6 if has_many_rows and job.batch > 1 else 4, registers)
    # Every phase reads and writes each row's total. With many rows, that costs more than leaving L1 does.
    slots = (64_000 if has_many_rows else 32_000) // (program.lanes * job.sum_dtype.itemsize)
    schedule = schedule_of(sum_list, block, slots)
    _Emitter(program, schedule).emit()
    return program.finish()


class _Emitter:
    def __init__(self, program: Program, schedule: Schedule) -> None:
        self.code = code = program.main
        self.schedule, job = schedule, program.job
        self.slots = code.scratch(job.sum_dtype, schedule.slots * code.lanes)
        self.runs = np.concatenate(schedule.runs)
        # Slots are stored in the widest unit that an address mode scales for free.
        self.unit = math.gcd(code.lanes, 8 // job.sum_dtype.itemsize)
        items = np.concatenate(schedule.items)
        items = np.where(np.concatenate(schedule.is_row), items, items * (code.lanes // self.unit))
        self.item = code.variable(code.constants(narrowest(items)))
        self.weight = code.variable(code.constants(job.stored(np.concatenate(schedule.weights))))
        blocks, steps = self.runs[:, 0], self.runs[:, 1:4].sum(axis=1)
        program.executed_adders = int(blocks @ steps) * schedule.block  # gaps add a zero

    def emit(self) -> None:
        code, schedule = self.code, self.schedule
        phase = code.variable(code.constants(narrowest(np.array(schedule.phases))))
        run = code.variable(code.constants(narrowest(self.runs)))
        self.slots[0] = code.zero()
        with code.walk(phase, phase.value + 3 * len(schedule.phases), 3) as header:
            code.copy_x(self.slots + schedule.first_input_slot * code.lanes, header[0], header[1])
            with code.walk(run, run.value + code.index(header[2]) * 5, 5) as fields:
                blocks, *counts, writes_y = (code.index(fields[position]) for position in range(5))
                lengths = [count * schedule.block for count in counts]
                for final in np.unique(self.runs[:, 4]).tolist():
                    with code.when(writes_y.equals(final)), code.loop(0, blocks):
                        self._block(lengths, bool(final))

    def _slot(self, item: Value) -> Pointer:
        return self.slots + self.code.index(item) * self.unit

    def _read(self, items: Pointer) -> list[Value]:
        """One step's items. Wide tiles wait for the load ports, so there one load brings two."""
        block, target = self.schedule.block, self.code.program.job.target
        if self.code.lanes == 1 or not target.has_avx2 or items.dtype != np.uint16 or block % 2:
            return [items[member] for member in range(block)]
        pairs = [items.view(np.uint32)[pair] for pair in range(block // 2)]
        return [item for pair in pairs for item in (pair & 0xFFFF, pair >> 16)]

    def _block(self, lengths: list[Value], final: bool) -> None:
        code, block = self.code, self.schedule.block
        totals = [code.variable(code.zero()) for _ in range(block)]
        for kind in PLUS, MINUS, WEIGHTED:
            if not self.runs[self.runs[:, 4] == final, 1 + kind].any():
                continue
            with code.walk(self.item, self.item.value + lengths[kind], block) as items:
                for member, (total, item) in enumerate(zip(totals, self._read(items), strict=True)):
                    operand = self._slot(item).load(0, code.lanes)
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
            if final:
                code.store(destination, total.value)
            else:
                self._slot(destination)[0] = total.value
        self.item.value += block
