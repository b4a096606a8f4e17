"""Emits the packed kernel."""

from collections.abc import Iterator

import numpy as np

from cse_compiler.backends.codegen.function import Variable
from cse_compiler.backends.codegen.program import Program, Tile
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.codegen.words import pinned
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.dense.packed.codes import packed_words
from cse_compiler.backends.microkernels.dense.packed.layout import Block, PackedLayout
from cse_compiler.backends.microkernels.dense.packed.method import sum_over_x
from cse_compiler.base.arrays import Array, narrowest
from cse_compiler.ir.sum_list import SumList


def emit_packed(flat: SumList, job: Job, layout: PackedLayout) -> Program:
    program = Program(flat, job)
    program.executed_adders = flat.rows * (flat.columns - 1)
    coding = layout.method.coding
    codes = np.full((flat.rows, flat.columns), -coding.low // coding.step, np.int32)
    codes[flat.owners, flat.sources] = (flat.weights.astype(np.int64) - coding.low) // coding.step
    emitter = _Emitter(program.main, layout, codes)
    for block in layout.blocks:
        emitter.rows_of(block)
    return program.finish()


class _Emitter:
    def __init__(self, code: Tile, layout: PackedLayout, codes: Array) -> None:
        self.code, self.method, self.columns = code, layout.method, codes.shape[1]
        self.store = code.store_by_call if layout.calls_stage else code.store
        self.setup = self.method.set_up(code, self.columns)
        lacking = self.method.row_constants(codes)
        self.row_constants = None if lacking is None else code.constants(narrowest(lacking.astype(np.int32)))
        self.codes = self.method.arranged(codes)
        self.common = self._common_part()

    def rows_of(self, block: Block) -> None:
        code = self.code
        stream = code.variable(code.constants(self._stream(block)))
        with code.loop(block.first_row, block.first_row + block.count * block.rows, block.rows) as row:
            totals = [code.variable(code.zero()) for _ in range(block.rows)]
            inputs = pinned(self.setup.inputs)
            if block.trips:
                with code.walk_whole(inputs, block.trips, block.span) as at:
                    self._multiply(totals, stream, at, block.span)
            self._multiply(totals, stream, inputs + block.trips * block.span, block.rest)
            for number, total in enumerate(totals):
                self._finish(row + number, total.value)

    def _stream(self, block: Block) -> Array:
        method, coding = self.method, self.method.coding
        rows = self.codes[block.first_row :][: block.count * block.rows]
        slots = rows.reshape(block.count, block.rows, -1, method.depth).swapaxes(1, 2)
        if method.in_words:
            return packed_words(slots.reshape(block.count, -1, method.depth), coding.bits, method.depth)
        return slots.astype(f"{'i' if coding.signed else 'u'}{coding.bits // 8}")

    def _multiply(
        self, totals: list[Variable[Value]], stream: Variable[Pointer], at: Pointer, columns: int
    ) -> None:
        method, slot = self.method, 0
        loads = -(-len(totals) * -(-columns // method.depth) // method.slots_a_load)
        units = self._units(stream, loads)
        for x in method.inputs(self.setup, at, columns):
            for total in totals:
                if slot == 0:
                    loaded = next(units)
                total.value = pinned(method.add(self.setup, total.value, loaded, slot, x))
                slot = (slot + 1) % method.slots_a_load

    def _units(self, stream: Variable[Pointer], count: int) -> Iterator[Value]:
        """Loads the stream's next words or bytes as they are asked for, and moves it on."""
        core, together = self.method.core, self.method.loads_together
        reach = 32 if core.is_thumb1 else 256  # of a load's offset
        for first in range(0, count, reach):
            last = min(reach, count - first)
            for at in range(0, last, together):
                units = [stream.value[one].to(np.int32) for one in range(at, min(at + together, last))]
                if at + together >= last:
                    stream.value = pinned(stream.value + last)
                yield from units

    def _finish(self, row: Value, total: Value) -> None:
        if self.row_constants is not None:
            total += self.row_constants[row].to(np.int32)
        if self.method.coding.step != 1:
            total *= self.method.coding.step
        if self.common is not None:
            total += self.common
        self.store(row, total >> self.method.spare_bits)

    def _common_part(self) -> Value | None:
        """What every row adds last."""
        coding, surplus = self.method.coding, self.method.surplus(self.code, self.setup, self.columns)
        parts = [] if surplus is None else [surplus * -coding.step]
        if coding.low:
            parts.append(sum_over_x(self.code, self.columns, self.method.plus_inputs) * coding.low)
        return sum(parts[1:], parts[0]) if parts else None
