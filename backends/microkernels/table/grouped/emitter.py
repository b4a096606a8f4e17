"""Emits tables with any lookup: build some tables, sweep all rows with them, and repeat."""

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.table.grouped.lookups.base import TableLookup, weighted_sum
from cse_compiler.backends.microkernels.table.grouped.tables import TableSet
from cse_compiler.base.arrays import Array, narrowest, round_up
from cse_compiler.ir.forms import Form


def emit(source: Form, job: Job, table_set: TableSet, lookup: TableLookup) -> Program:
    program = Program(source, job)
    _Emitter(program, table_set, lookup).emit()
    return program.finish()


def emit_zeros(source: Form, job: Job) -> Program:
    program = Program(source, job)
    with program.main.loop(0, source.rows) as row:
        program.main.store(row, program.main.zero())
    return program.finish()


class _Emitter:
    def __init__(self, program: Program, table_set: TableSet, lookup: TableLookup) -> None:
        self.code = code = program.main
        self.table_set, self.lookup, self.job = table_set, lookup, program.job
        self.tables, self.rows = table_set.codes.shape
        self.width: int = table_set.columns.shape[1]
        self.padded_rows = round_up(self.rows, lookup.lanes)
        self.at_once, self.sweeps_to_widen = min(lookup.at_once, self.tables), 1
        self.totals = self.partials = code.row_totals(self.padded_rows, in_place=lookup.lanes == 1)(0)
        self.x = code.x
        if lookup.dtype != code.dtype:
            self._narrow()
        # Every row fetches from every table, also where it adds zero, and every entry is built.
        program.executed_adders = self.tables * (self.rows + table_set.used * (self.width - 1))
        self.memory = code.scratch(lookup.dtype, self.at_once * lookup.entries if lookup.lanes == 1 else 0)
        recipes = table_set.recipes.astype(lookup.dtype)
        self.recipes = code.constants(self.job.stored(recipes) if lookup.lanes == 1 else recipes)
        self.columns = code.variable(code.constants(narrowest(table_set.columns)))
        self.recipe_of = code.variable(
            code.constants(narrowest(table_set.recipe_of[: self.tables * (len(recipes) > 1)]))
        )
        self.words = code.variable(code.constants(self._packed_codes()))
        self.one = (
            code.opaque(1, code.dtype, lookup.lanes) if self.job.adds_by_fma and lookup.lanes > 1 else None
        )

    def _narrow(self) -> None:
        """Sums stay in 16 bits for as many sweeps as surely fit, and are widened then."""
        code = self.code
        largest = max(1, self.lookup.largest_entry(self.job, self.table_set.recipes))
        self.at_once = min(self.at_once, self.lookup.safe_sums(largest))
        self.sweeps_to_widen = np.iinfo(self.lookup.dtype).max // (largest * self.at_once)
        if self.sweeps_to_widen > 1:
            self.partials = code.scratch(self.lookup.dtype, self.padded_rows)
        # With each input in both halves of 32 bits, a broadcast is a plain load.
        columns = int(self.table_set.columns.max()) + 1
        self.x = code.scratch(np.int32, round_up(columns, 8))
        code.copy_x(self.x, 0, columns)
        with code.loop(0, columns, 8) as column:
            self.x[column] = (self.x.load(column, 8) & 0xFFFF) * 0x10001

    def emit(self) -> None:
        code, lanes = self.code, self.lookup.lanes
        with code.loop(0, self.padded_rows, lanes) as row:
            self.totals[row] = code.constant(0, code.dtype, lanes)
            if self.partials is not self.totals:
                self.partials[row] = code.constant(0, self.partials.dtype, lanes)
        sweeps, rest = divmod(self.tables, self.at_once)
        with code.loop(0, sweeps, self.sweeps_to_widen) as first:
            if self.sweeps_to_widen == 1:
                self._sweep(self.at_once)
            else:
                last = first + self.sweeps_to_widen
                with code.loop(first, last.where(last < sweeps, sweeps)):
                    self._sweep(self.at_once)
            self._widen()
        if rest:
            self._sweep(rest)
            self._widen()
        code.store_totals(self.totals, self.rows, lanes)

    def _widen(self) -> None:
        code, lanes = self.code, self.lookup.lanes
        if self.partials is not self.totals:
            with code.loop(0, self.padded_rows, lanes) as row:
                self.totals[row] = self.totals.load(row, lanes) + self.partials.load(row, lanes).to(
                    code.dtype
                )
                self.partials[row] = code.constant(0, self.partials.dtype, lanes)

    def _packed_codes(self) -> Array:
        """In the order of reading: sweep, vector of rows, word, lane."""
        lookup, shifts = self.lookup, np.array(self.lookup.code_shifts, self.lookup.word)
        codes = np.pad(self.table_set.codes, ((0, 0), (0, self.padded_rows - self.rows)))
        codes = codes.reshape(self.tables, -1, lookup.lanes)[..., np.argsort(lookup.code_lanes)]
        packed = []
        for first in range(0, self.tables, self.at_once):
            sweep = codes[first : first + self.at_once]
            words = [
                (part << shifts[: len(part), None, None]).sum(axis=0, dtype=lookup.word)
                for part in np.split(sweep.astype(lookup.word), range(len(shifts), len(sweep), len(shifts)))
            ]
            packed.append(np.stack(words, axis=1).ravel())
        return np.concatenate(packed)

    def _sweep(self, count: int) -> None:
        code, lookup, shifts = self.code, self.lookup, self.lookup.code_shifts
        lanes = lookup.lanes
        tables = self._build_in_registers(count) if lanes > 1 else self._build_in_memory(count)
        self.columns.value += count * self.width
        self.recipe_of.value += count
        with code.loop(0, self.padded_rows, lanes) as row:
            chains: list[list[Value]] = []  # float additions are slow, so two chains take turns
            for number in range(count):
                word, place = divmod(number, len(shifts))
                codes = lookup.codes(self.words.value + word * lanes, shifts[place])
                parts = (
                    lookup.fetch(tables[number], codes)
                    if tables
                    else [(self.memory + number * lookup.entries)[codes]]
                )
                if len(chains) == 1 + self.job.is_float:
                    parts = [
                        self._add(total, part, number)
                        for total, part in zip(chains.pop(0), parts, strict=True)
                    ]
                chains.append(parts)
            total = self.partials.load(row, lanes)
            joined = [lookup.join(chain).to(total.dtype) for chain in chains]
            self.partials[row] = total + sum(joined[1:], joined[0])
            self.words.value += -(-count // len(shifts)) * lanes

    def _add(self, total: Value, part: Value, number: int) -> Value:
        return total + part if self.one is None or number % 2 else total.plus_product(part, self.one)

    def _recipe(self, number: Value | int) -> Pointer:
        if len(self.table_set.recipes) == 1:
            return self.recipes
        return self.recipes + self.code.index(self.recipe_of.value[number]) * (
            self.width * self.lookup.entries
        )

    def _input(self, column: Value) -> Value:
        if self.x is self.code.x:
            return self.code.read_x(column)
        return self.x[column].splat(self.lookup.entries // 2).view(self.lookup.dtype)

    def _build_in_registers(self, count: int) -> list[list[Value]]:
        tables = []
        for number in range(count):
            recipe = self._recipe(number)
            inputs = [
                self._input(self.columns.value[number * self.width + slot]) for slot in range(self.width)
            ]
            tables.append(self.lookup.build(self.job, inputs, recipe))
        return tables

    def _build_in_memory(self, count: int) -> list[list[Value]]:
        code, entries, slots = self.code, self.lookup.entries, range(self.width)
        step = self.job.vector_lanes
        with code.loop(0, count) as number:
            recipe = self._recipe(number)
            inputs = [self._input((self.columns.value + number * self.width)[slot]) for slot in slots]
            with code.loop(0, self.table_set.used, step) as entry:
                factors = [(recipe + entry).load(slot * entries, step).to(code.dtype) for slot in slots]
                self.memory[number * entries + entry] = weighted_sum(self.job, inputs, factors)
        return []
