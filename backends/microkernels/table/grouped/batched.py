"""For a batch of float32: a few vectors' tables fill the registers and share each load of codes.

A word has the codes of four tables, a byte each. Shifts would take the ports that permute, so a code is
brought to the bottom of its lane by loading a few bytes further on; a permute ignores the bits above it.
"""

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.table.grouped.lookups.base import TableLookup
from cse_compiler.backends.microkernels.table.grouped.tables import TableSet
from cse_compiler.base.arrays import in_steps, narrowest, round_up
from cse_compiler.ir.forms import Form

_IN_A_WORD = 4


def applies(lookup: TableLookup, job: Job) -> bool:
    return job.sum_dtype == np.float32 and job.batch >= _group(lookup)


def fetch_cycles(lookup: TableLookup, job: Job) -> float:
    """On average over the job's batch, of which the last few vectors go alone."""
    alone = job.batch % _group(lookup) / job.batch
    return lookup.cost * (alone + (1 - alone) * job.costs.batched_fetch_factor)


def emit(source: Form, job: Job, table_set: TableSet, lookup: TableLookup) -> Program:
    program = Program(source, job, vectors=48)
    tables, width = table_set.columns.shape
    program.executed_adders = tables * (source.rows + table_set.used * (width - 1))
    _Emitter(program, table_set, lookup).emit()
    return program.finish()


def _group(lookup: TableLookup) -> int:
    return lookup.at_once // _IN_A_WORD


class _Emitter:
    def __init__(self, program: Program, table_set: TableSet, lookup: TableLookup) -> None:
        self.code = code = program.main
        self.lookup, self.job = lookup, program.job
        self.tables, self.rows = table_set.codes.shape
        self.width: int = table_set.columns.shape[1]
        self.padded_rows = round_up(self.rows, lookup.lanes)
        codes = np.pad(table_set.codes, ((0, -self.tables % _IN_A_WORD), (0, self.padded_rows - self.rows)))
        words = codes.reshape(-1, _IN_A_WORD, self.padded_rows).swapaxes(1, 2)
        self.codes = code.constants(np.pad(words.ravel(), (0, _IN_A_WORD)))  # the last load reaches further
        self.columns = code.constants(narrowest(table_set.columns))
        self.recipes = code.constants(table_set.recipes.astype(lookup.dtype))
        self.recipe_of = (
            code.constants(narrowest(table_set.recipe_of)) if len(table_set.recipes) > 1 else None
        )
        self.totals = code.scratch(code.dtype, _group(lookup) * self.padded_rows)
        self.one = code.opaque(1, code.dtype, lookup.lanes)

    def emit(self) -> None:
        code, group = self.code, _group(self.lookup)
        done = code.variable(code.index(0))
        for size in group, 1:
            with code.loop(done.value, code.count - (size - 1), size) as first:
                self._multiply(first, size, group // size * _IN_A_WORD)
                done.value = first + size

    def _multiply(self, first: Value, size: int, at_once: int) -> None:
        code, lanes = self.code, self.lookup.lanes
        with code.loop(0, size * self.padded_rows, lanes) as row:
            self.totals[row] = code.constant(0, code.dtype, lanes)
        for start, stop, count in in_steps(self.tables, at_once):
            with code.loop(start, stop, count) as table:
                self._sweep(first, size, table, count)
        with code.loop(0, size) as vector:
            code.store_totals(self.totals + vector * self.padded_rows, self.rows, lanes, first + vector)

    def _build(self, vector: Value, table: Value) -> list[Value]:
        code, recipe = self.code, self.recipes
        if self.recipe_of is not None:
            recipe += code.index(self.recipe_of[table]) * (self.width * self.lookup.entries)
        columns, x = self.columns + table * self.width, code.x_of(vector)
        inputs = [x[columns[slot]].to(code.dtype) for slot in range(self.width)]
        return self.lookup.build(self.job, inputs, recipe)

    def _sweep(self, first: Value, size: int, table: Value, count: int) -> None:
        code, lookup, lanes = self.code, self.lookup, self.lookup.lanes
        tables = [
            [self._build(first + vector, table + one) for one in range(count)] for vector in range(size)
        ]
        words = self.codes + table * self.padded_rows
        with code.loop(0, self.padded_rows, lanes) as row:
            at = self.totals + row
            totals = [at.load(vector * self.padded_rows, lanes) for vector in range(size)]
            for number in range(count):
                word, byte = divmod(number, _IN_A_WORD)
                place = words + row * _IN_A_WORD + word * _IN_A_WORD * self.padded_rows
                codes = (place + byte).view(lookup.word).load(0, lanes)
                for vector, total in enumerate(totals):
                    (part,) = lookup.fetch(tables[vector][number], codes)
                    by_fma = self.job.adds_by_fma and (number + vector) % 2
                    totals[vector] = total.plus_product(part, self.one) if by_fma else total + part
            for vector, total in enumerate(totals):
                at[vector * self.padded_rows] = total
