"""Emits byte tables. Each vector in turn sweeps the same codes, while the cache has them."""

from collections.abc import Iterator

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.microkernels.table.bytes.layout import ByteTableLayout
from cse_compiler.backends.microkernels.table.bytes.packing import first_totals, packed_codes
from cse_compiler.backends.microkernels.table.bytes.registers import Registers, Table
from cse_compiler.base.arrays import Array, narrowest, round_up
from cse_compiler.ir.table_matrix import TableMatrix


def emit(matrix: TableMatrix, layout: ByteTableLayout, used: Array | None) -> Program:
    """With `used`, the matrix has only those columns of T."""
    program = Program(matrix, layout.job, vectors=layout.vectors)
    blocks = -(-layout.row_vectors // layout.block)
    program.executed_adders = layout.tables * (layout.rows + blocks * layout.entries * (layout.width - 1))
    _Emitter(program, matrix, layout).emit(used)
    return program.finish()


class _Emitter:
    def __init__(self, program: Program, matrix: TableMatrix, layout: ByteTableLayout) -> None:
        self.code = code = program.main
        self.layout, self.registers = layout, Registers(layout)
        self.step = layout.lanes // 4  # of 32-bit values
        self.height = layout.block * layout.lanes
        self.padded_columns = round_up(layout.tables * layout.width, self.step)
        self.codes = code.variable(code.constants(packed_codes(matrix, layout, self.registers.code_lanes)))
        self.first = code.constants(first_totals(matrix, layout))
        self.inputs = code.scratch(np.int32, layout.vectors * self.padded_columns)
        self.partials = code.scratch(np.uint16, layout.vectors * self.height)
        self.totals = code.scratch(np.int32, layout.vectors * self.height)

    def emit(self, used: Array | None) -> None:
        code, layout = self.code, self.layout
        with code.loop(0, code.count) as vector:
            x = code.x_of(vector) if used is None else self._gathered(code.x_of(vector), used)
            self._spread(x, self.inputs + vector * self.padded_columns)
        with code.loop(0, code.count * self.height, layout.lanes // 2) as at:
            self.partials[at] = code.constant(0, np.uint16, layout.lanes // 2)
        padded_rows = layout.row_vectors * layout.lanes
        with code.loop(0, padded_rows, self.height) as top:
            rows = (code.index(padded_rows) - top).at_most(self.height)
            with code.loop(0, layout.sweeps, layout.sweeps_to_widen) as first:
                with code.loop(first, (first + layout.sweeps_to_widen).at_most(layout.sweeps)) as sweep:
                    with code.loop(0, code.count) as vector:
                        self._sweep(sweep, vector, rows)
                    self.codes.value += rows * layout.at_once
                with code.loop(0, code.count) as vector:
                    self._widen(vector, top, rows, first)
        with code.loop(0, code.count) as vector:
            self._store_last_rows(vector)

    def _gathered(self, x: Pointer, used: Array) -> Pointer:
        copy, columns = self.code.scratch(x.dtype, len(used)), self.code.constants(narrowest(used))
        with self.code.loop(0, len(used)) as at:
            copy[at] = x[columns[at]]
        return copy

    def _spread(self, x: Pointer, inputs: Pointer) -> None:
        code, layout, step = self.code, self.layout, self.step

        def spread(column: Value | int, lanes: int) -> None:
            raised = x.load(column, lanes).to(np.int32) - layout.job.x_range.low
            inputs[column] = raised * (0x10001 << self.registers.input_shift)

        whole = layout.columns - layout.columns % step
        for column in range(whole, self.padded_columns, step):
            inputs[column] = code.constant(0, np.int32, step)
        if whole:
            with code.loop(0, whole, step) as at:
                spread(at, step)
        if whole < layout.columns:
            lanes = min(step, layout.columns)
            spread(layout.columns - lanes, lanes)

    def _sweep(self, sweep: Value, vector: Value, rows: Value) -> None:
        code, layout, lanes = self.code, self.layout, self.layout.lanes
        inputs = self.inputs + vector * self.padded_columns + sweep * (layout.at_once * layout.width)
        tables = self.registers.build(inputs)
        codes, partials = code.variable(self.codes.value), code.variable(self.partials + vector * self.height)
        with code.until(partials, partials.value + rows):
            self._add_fetches(tables, codes.value, partials.value)
            codes.value += layout.at_once * lanes
            partials.value += lanes

    def _add_fetches(self, tables: list[Table], codes: Pointer, partials: Pointer) -> None:
        registers, lanes, together = self.registers, self.layout.lanes, self.layout.byte_sums
        wide = [partials.load(at, lanes // 2) for at in (0, lanes // 2)]
        for first in range(0, len(tables), together):
            sums: list[Value] = []
            for number, table in enumerate(tables[first : first + together], first):
                index = codes.load(number * lanes, lanes)
                digits = [registers.fetch(digit, index) for digit in table]
                sums = self._plus(sums, digits) if sums else digits
            wide = self._plus(wide, registers.widened(sums))
        partials[0], partials[lanes // 2] = wide

    def _plus(self, sums: list[Value], parts: list[Value]) -> list[Value]:
        """Pinned, since the tables leave no room for LLVM to regroup the additions."""
        return [self.registers.pinned(total + part) for total, part in zip(sums, parts, strict=True)]

    def _widen(self, vector: Value, top: Value, rows: Value, first_sweep: Value) -> None:
        """After the last sweep, whole vectors of rows go straight to y."""
        code, layout, step, half = self.code, self.layout, self.step, self.layout.lanes // 2
        partials, totals = self.partials + vector * self.height, self.totals + vector * self.height
        start = (self.first + top).address().where(first_sweep.equals(0), totals.address())
        before = code.pointer_at(start, np.int32)

        def grown(row: Value) -> Iterator[tuple[Value, Value]]:
            halves = self.registers.in_order(partials.load(row, half), partials.load(row + half, half))
            partials[row] = code.constant(0, np.uint16, layout.lanes)
            for number, part in enumerate(one.part(at, step) for one in halves for at in (0, step)):
                yield row + number * step, before.load(row + number * step, step) + part.to(np.int32)

        whole = (code.index(layout.rows - layout.rows % layout.lanes) - top).at_most(rows)
        finished = whole.where(first_sweep >= layout.sweeps - layout.sweeps_to_widen, 0)
        with code.loop(0, finished, layout.lanes) as row:
            for at, total in grown(row):
                code.store(top + at, total, vector)
        with code.loop(finished, rows, layout.lanes) as row:
            for at, total in grown(row):
                totals[at] = total

    def _store_last_rows(self, vector: Value) -> None:
        code, rows, step = self.code, self.layout.rows, self.step
        totals = self.totals + vector * self.height
        for row in range(rows - rows % self.layout.lanes, rows, step):
            code.store(row, totals.load(row % self.height, min(step, rows - row)), vector)
