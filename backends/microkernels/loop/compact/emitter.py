"""Walks a `Schedule` whose rows grow in totals of their own, so that the slots can be narrower than they."""

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.codegen.words import pinned
from cse_compiler.backends.microkernels.indexing import stepping
from cse_compiler.backends.microkernels.loop.compact.layout import PAIRS, CompactLayout
from cse_compiler.backends.microkernels.loop.schedule import MINUS, PLUS, WEIGHTED

_SHARED, _ROWS, _FIRST_PAIR = range(3)  # what a run computes


def emit(layout: CompactLayout) -> Program:
    program = Program(layout.sum_list, layout.job)
    blocks, steps = layout.runs[:, 0], layout.runs[:, 1:4].sum(axis=1)
    program.executed_adders = int(blocks @ steps) * layout.schedule.block  # gaps add a zero
    _Emitter(program, layout).emit()
    return program.finish()


class _Emitter:
    def __init__(self, program: Program, layout: CompactLayout) -> None:
        self.code = code = program.main
        self.layout, self.block = layout, layout.schedule.block
        self.totals = code.scratch(code.dtype, layout.sum_list.rows)
        self.slots = pinned(code.scratch(layout.slot_dtype, layout.schedule.slots))
        self.item, self.row, self.weight = (
            code.variable(code.constants(layout.arrays[name])) for name in ("items", "rows", "weights")
        )
        self.runs = layout.arrays["runs"].copy()
        for number, shape in enumerate(PAIRS):
            self.runs[layout.is_pair(shape), 4] = _FIRST_PAIR + number

    def emit(self) -> None:
        code, rows, phases = self.code, self.layout.sum_list.rows, self.layout.arrays["phases"]
        run, first_phase = code.variable(code.constants(self.runs)), code.constants(phases)
        self.slots[0] = code.constant(0, self.slots.dtype)
        with stepping(code, self.totals, self.totals + rows, 1) as total:
            total[0] = code.zero()
        with stepping(code, first_phase, first_phase + phases.size, 3) as header:
            x, slot = code.x + header[0], code.variable(self.slots + 1)
            with stepping(code, x, x + header[1], 1) as here:
                slot.value[0] = here[0].to(self.slots.dtype)
                slot.value = pinned(slot.value + 1)
            with code.walk(run, run.value + code.index(header[2]) * 5, 5) as fields:
                self._run(fields)
        with code.loop(0, rows) as row:
            code.store(row, self.totals[row])

    def _run(self, fields: Pointer) -> None:
        code, kinds = self.code, set(self.runs[:, 4].tolist())
        members = code.index(fields[0]) * self.block
        for number, shape in enumerate(PAIRS):
            if _FIRST_PAIR + number in kinds:
                with code.when(fields[4].equals(_FIRST_PAIR + number)):
                    self._pairs(self.item.value + members * 3, subtracts=shape[MINUS] > 0)
        if _SHARED in kinds:
            with code.when(fields[4].equals(_SHARED)), code.loop(0, fields[0]):
                for member, total in enumerate(self._block(fields, _SHARED)):
                    self._slot(member)[0] = total.to(self.slots.dtype)
                self._advance(1)
        with code.when(fields[4].equals(_ROWS)), code.until(self.row, self.row.value + members):
            sums, rows = self._block(fields, _ROWS), self.row.value
            # A block may name a row twice, so all are read before any is written.
            sums = [pinned(total + self.totals[rows[member]]) for member, total in enumerate(sums)]
            for member, total in enumerate(sums):
                self.totals[rows[member]] = total
            self.row.value = pinned(rows + self.block)

    def _pairs(self, end: Pointer, subtracts: bool) -> None:
        with self.code.until(self.item, end):
            for member in range(self.block):
                first, second = pinned(self._operand(member)), self._operand(self.block + member)
                total = pinned(first - second if subtracts else first + second)
                self._slot(2 * self.block + member)[0] = total.to(self.slots.dtype)
            self._advance(3)

    def _block(self, fields: Pointer, computed: int) -> list[Value]:
        code = self.code
        totals = [code.variable(code.zero()) for _ in range(self.block)]
        for kind in PLUS, MINUS, WEIGHTED:
            if not np.any(self.runs[self.runs[:, 4] == computed, 1 + kind]):
                continue
            end = pinned(self.item.value + code.index(fields[1 + kind]) * self.block)
            with code.when(self.item.value < end), code.until(self.item, end):
                for member, total in enumerate(totals):
                    operand = self._operand(member)
                    if kind == WEIGHTED:
                        operand *= self.weight.value[member].to(code.dtype)
                    total.value = pinned(total.value - operand if kind == MINUS else total.value + operand)
                if kind == WEIGHTED:
                    self.weight.value = pinned(self.weight.value + self.block)
                self._advance(1)
        return [total.value for total in totals]

    def _slot(self, item: int) -> Pointer:
        return (self.slots.view(f"u{self.layout.unit}") + self.item.value[item]).view(self.slots.dtype)

    def _operand(self, item: int) -> Value:
        return self._slot(item)[0].to(self.code.dtype)

    def _advance(self, steps: int) -> None:
        self.item.value = pinned(self.item.value + steps * self.block)
