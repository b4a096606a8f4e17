"""Emits `loop` for weights of ±1 and a batch of 8-bit x, with one byte a lane.

Eight terms do not add up in a byte. But their sum modulo 256 does, and a tree of rounding averages gives
their mean, too high by at most 1.5. Eight times the means of ten such groups, less those of ten more, is
within 120 of the true sum, so the sum modulo 256 tells the rest. That is one load and two instructions for 64
vectors.
"""

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.microkernels.loop.bytes.schedule import GROUP, ByteLayout, byte_schedule
from cse_compiler.base.arrays import narrowest


def emit(layout: ByteLayout) -> Program:
    program = Program(layout.profile.sum_list, layout.job, layout.lanes)
    _Emitter(program, layout).emit()
    return program.finish()


class _Emitter:
    def __init__(self, program: Program, layout: ByteLayout) -> None:
        self.code = code = program.main
        self.layout, self.lanes, flat = layout, layout.lanes, layout.profile.sum_list
        schedule = byte_schedule(layout)
        program.executed_adders = len(schedule.offsets)
        self.phase, self.run, self.row = (
            code.variable(code.constants(narrowest(array)))
            for array in (schedule.phases, schedule.runs, schedule.rows)
        )
        self.offsets = code.variable(code.constants(schedule.offsets).view(np.uint32))
        net = np.bincount(flat.owners, flat.weights, flat.rows).astype(np.int64)
        self.first = code.constants((net * layout.job.x_range.low).astype(np.int32))
        self.slots = code.scratch(np.uint8, (layout.panel + 1) * self.lanes)
        self.totals = code.scratch(np.int32, layout.block * self.lanes)

    def emit(self) -> None:
        code, layout, lanes = self.code, self.layout, self.lanes
        self.slots[0] = code.constant(0, np.uint8, lanes)
        with code.loop(0, layout.profile.rows, layout.block) as top:
            rows = (code.index(layout.profile.rows) - top).at_most(layout.block)
            with code.loop(0, rows) as row:
                self.totals[row * lanes] = self.first[top + row].splat(lanes)
            with code.loop(0, layout.profile.columns, layout.panel) as left:
                self._copy_panel(left)
                with code.walk(self.run, self.run.value + code.index(self.phase.value[0]) * 3, 3) as fields:
                    count, plus, minus = (code.index(fields[position]) for position in range(3))
                    with code.until(self.row, self.row.value + count):
                        self._add_stretch(self.totals + code.index(self.row.value[0]) * lanes, plus, minus)
                        self.row.value += 1
                self.phase.value += 1
            with code.loop(0, rows) as row:
                code.store(top + row, self.totals.load(row * lanes, lanes))

    def _copy_panel(self, left: Value) -> None:
        """The batch's halves are interleaved, since even and odd bytes are widened apart."""
        code, layout, lanes = self.code, self.layout, self.lanes
        order = [lane + half for lane in range(lanes // 2) for half in (0, lanes // 2)]
        with code.loop(0, (code.index(layout.profile.columns) - left).at_most(layout.panel)) as column:
            x = code.x_at(left + column).load(0, lanes).to(np.uint8) - layout.job.x_range.low
            self.slots[(column + 1) * lanes] = x.shuffle(order)

    def _add_stretch(self, total: Pointer, plus: Value, minus: Value) -> None:
        code, half, exact = self.code, self.lanes // 2, self.layout.group_fits_a_byte
        wrapped = code.variable(code.constant(0, np.uint8, self.lanes))
        both, odd = (code.variable(code.constant(0, np.uint16, half)) for _ in range(2))
        for groups, combine in (plus, Value.__add__), (minus, Value.__sub__):
            with code.walk(self.offsets, self.offsets.value + groups * (GROUP // 2), GROUP // 2) as pairs:
                added, mean = self._group(pairs, GROUP // 2)
                words = (added if exact else mean).view(np.uint16)
                both.value, odd.value = combine(both.value, words), combine(odd.value, words >> 8)
                if not exact:
                    wrapped.value = combine(wrapped.value, added)
        sums = [part.view(np.int16) for part in (both.value - (odd.value << 8), odd.value)]
        if not exact:
            low = wrapped.value.view(np.int16)
            sums = [
                part * GROUP + ((byte - part * GROUP) << 8 >> 8)
                for part, byte in zip(sums, (low, low >> 8), strict=True)
            ]
        for at, part in zip((0, half), sums, strict=True):
            total[at] = total.load(at, half) + part.to(np.int32)

    def _group(self, pairs: Pointer, count: int) -> tuple[Value, Value]:
        """The wrapped sum and the mean. Offsets are read in pairs, since loads are what limits the loop."""
        if count > 1:
            halves = [self._group(pairs + at, count // 2) for at in (0, count // 2)]
        else:
            pair = pairs[0]
            terms = [self.slots.load(offset, self.lanes) for offset in (pair & 0xFFFF, pair >> 16)]
            halves = [(term, term) for term in terms]
        (first, first_mean), (second, second_mean) = halves
        mean = (first_mean.to(np.uint16) + second_mean.to(np.uint16) + 1) >> 1
        return first + second, mean.to(np.uint8)
