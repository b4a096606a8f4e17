"""Builds a sweep's tables, lets each block of rows fetch from all of them, and repeats.

The last table is moved back to end with x. Columns that it shares with the one before have the digit 0.
"""

from collections.abc import Iterator

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.codegen.words import pinned
from cse_compiler.backends.microkernels.indexing import stepping
from cse_compiler.backends.microkernels.table.scalar.building import build_table
from cse_compiler.backends.microkernels.table.scalar.layout import ScalarTableLayout
from cse_compiler.base.arrays import Array
from cse_compiler.ir.table_matrix import TableMatrix


def emit(tables: TableMatrix, layout: ScalarTableLayout) -> Program:
    program = Program(tables, layout.job)
    program.executed_adders = layout.tables * (layout.rows * layout.digits.count + layout.entries)
    _Emitter(program, tables, layout).emit()
    return program.finish()


def _packed_codes(tables: TableMatrix, layout: ScalarTableLayout) -> Array:
    """In the order of reading: sweep, block of rows, digit, table, row."""
    digits, width = layout.digits, layout.width
    indices = np.pad(tables.indices, ((0, 0), (0, layout.rows - tables.rows), (0, 0)))
    indices[..., -1] *= digits.radix ** (-tables.columns % width)  # the last table is moved back
    places = [
        digits.radix**at
        if at < layout.inner_width
        else layout.run * digits.radix ** (at - layout.inner_width)
        for at in range(width)
    ]
    placed = (tables.entry_digits @ places)[indices].reshape(digits.count, -1, layout.block, layout.tables)
    neighbours = np.arange(layout.tables) % layout.at_once % layout.tables_a_code
    entries = placed + neighbours * layout.entries
    codes = entries.transpose(1, 0, 3, 2) * (layout.entry_dtype.itemsize // layout.code_unit)
    sweeps = np.split(codes, range(layout.at_once, layout.tables, layout.at_once), axis=2)
    packed = np.concatenate([sweep.ravel() for sweep in sweeps]).astype(f"<u{layout.code_bytes}")
    return packed.view("<u4") if layout.unpacks else packed


def _least(first: Pointer, second: Pointer) -> Pointer:
    return first.where(first < second, second)


class _Emitter:
    def __init__(self, program: Program, tables: TableMatrix, layout: ScalarTableLayout) -> None:
        self.code = code = program.main
        self.layout = layout
        self.codes_a_load = 4 if layout.unpacks else 1
        self.totals = code.scratch(code.dtype, layout.rows)
        self.tables = code.scratch(
            code.dtype, layout.at_once * layout.table_bytes // code.dtype.itemsize
        ).view(np.uint8)
        self.codes = code.variable(code.constants(_packed_codes(tables, layout)))

    def emit(self) -> None:
        code, layout, digits = self.code, self.layout, self.layout.digits
        with stepping(code, self.totals, self.totals + layout.rows, layout.block) as totals:
            for member in range(layout.block):
                totals[member] = code.zero()
        last = layout.shape[1] - layout.width
        read_twice = range(last, (layout.tables - 1) * layout.width)
        x_sum = code.variable(-sum((code.read_x(column) for column in read_twice), code.zero()))
        cursor, rest = code.variable(code.x), layout.tables % layout.at_once
        end = code.x + layout.tables * layout.width
        with code.until(cursor, end):
            stop = cursor.value + layout.at_once * layout.width
            is_whole, table = ~(end < stop), code.variable(self.tables)
            with code.until(cursor, _least(stop, end) if rest else stop):
                x = _least(cursor.value, code.x + last) if read_twice else cursor.value
                inputs = [x[at].to(code.dtype) for at in range(layout.width)]
                if digits.least:
                    x_sum.value = pinned(sum(inputs, x_sum.value))
                cursor.value = pinned(cursor.value + layout.width)
                table.value = build_table(layout, inputs, table.value)
            if rest:
                with code.when(is_whole):
                    self._sweep(layout.at_once)
                with code.when(~is_whole):
                    self._sweep(rest)
            else:
                self._sweep(layout.at_once)
        biases = layout.bias * layout.tables * sum(digits.radix**plane for plane in range(digits.count))
        common = x_sum.value * digits.least - biases
        with code.loop(0, layout.shape[0]) as row:
            code.store(row, self.totals[row] + common)

    def _sweep(self, count: int) -> None:
        code, layout, members = self.code, self.layout, range(self.layout.block)
        with stepping(code, self.totals, self.totals + layout.rows, layout.block) as totals:
            if layout.digits.count == 1:
                sums = self._fetch([totals[member] for member in members], count)
            else:
                growing = [code.variable(code.zero()) for _ in members]
                length = layout.digits.count * count * layout.block // self.codes_a_load
                with code.until(self.codes, self.codes.value + length):
                    shifted = [pinned(one.value * layout.digits.radix) for one in growing]
                    for one, value in zip(growing, self._fetch(shifted, count), strict=True):
                        one.value = value
                sums = [pinned(totals[member] + growing[member].value) for member in members]
            for member in members:
                totals[member] = sums[member]

    def _fetch(self, sums: list[Value], count: int) -> list[Value]:
        """Add one entry of each table to each sum."""
        layout, base, codes = self.layout, pinned(self.tables), self._codes(count * self.layout.block)
        for table in range(count):
            place = table % layout.tables_a_base
            if table and not place:
                for step in layout.base_steps:
                    base = pinned(base + step)
            ahead = (place - place % layout.tables_a_code) * layout.table_bytes
            for member in range(layout.block):
                entry = (base.view(f"u{layout.code_unit}") + next(codes)).view(np.uint8)
                value = ((pinned(entry) + ahead) if ahead else entry).view(layout.entry_dtype)[0]
                sums[member] = pinned(sums[member] + value.to(self.code.dtype))
        next(codes, None)
        return sums

    def _codes(self, count: int) -> Iterator[Value]:
        """Reads them as they are needed, and moves the cursor past them."""
        loads, reach = count // self.codes_a_load, self.layout.core.index_reach
        for first in range(0, loads, reach):
            for at in range(length := min(reach, loads - first)):
                word = self.codes.value[at]
                yield from ((word >> bit) & 255 for bit in (0, 8, 16, 24)) if self.layout.unpacks else [word]
            self.codes.value = pinned(self.codes.value + length)
