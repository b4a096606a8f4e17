"""Shared sums of column groups, held in vector registers and fetched for many rows by one permute."""

import os
import numpy as np

from cse_compiler.arrays import Array, DType, narrowest, round_up
from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile, streaming_cycles
from cse_compiler.backends.shapes.base import Backend, dense_refusal
from cse_compiler.backends.shapes.table_layout import Layout, layout_of
from cse_compiler.backends.shapes.table_lookups import Lookup, code_lanes, lookup_for
from cse_compiler.errors import CompileError
from cse_compiler.ir.evaluate import flat_with_scales
from cse_compiler.ir.network import Network
from cse_compiler.passes.group_columns import GroupColumns

E = lambda k, d: int(os.environ.get(k, d))
_NARROW = np.dtype(np.int16)
_WIDEST_GROUP = 5


class Table(Backend):
    name = "table"

    def refusal(self, profile: Profile) -> str:
        return dense_refusal(self.name, profile.rows * len(np.unique(profile.products[0])))

    def pipeline(self, profile: Profile, job: Job) -> str:
        return str(_grouping(_lookup(profile.flat, job)))

    def keeps(self, network: Network, job: Job) -> bool:
        flat, _ = flat_with_scales(network)
        return not network.without_row_scales()[0].shared or layout_of(network, _lookup(flat, job).entries) is not None

    def adapt(self, network: Network, job: Job) -> tuple[Network, str]:
        lookup = _lookup(flat_with_scales(network)[0], job)
        if network.tables is not None and layout_of(network, lookup.entries) is not None:
            return network, ""
        grouping = _grouping(lookup, shares=network.without_row_scales()[0].shared > 0)
        return grouping.rewrite(network, 0), str(grouping)

    def cycles(self, profile: Profile, job: Job) -> float:
        return 1

    def build(self, network: Network, job: Job) -> Program:
        program = Program(job)
        lookup = _lookup(flat_with_scales(network)[0], job)
        layout = layout_of(network, lookup.entries)
        if layout is not None:
            _Emitter(program, layout, lookup).emit()
        elif len(network.sources):
            raise CompileError("the graph is not grouped into tables; run the pass group-columns")
        else:
            with program.main.loop(0, network.rows) as row:
                program.main.write_y(row, program.main.zero())
        return program.finish()


def _grouping(lookup: Lookup, shares: bool = True) -> GroupColumns:
    return GroupColumns(entries=lookup.entries, width=_WIDEST_GROUP if shares else 1)


def _peak(dtype: DType) -> int:
    return max(np.iinfo(dtype).max, -np.iinfo(dtype).min)


def _lookup(flat: Network, job: Job) -> Lookup:
    """Bytes get 16-bit tables, twice as many rows a fetch, if a table's entries surely fit."""
    if job.x_dtype.itemsize == 1 and job.target.vector_bytes:
        narrow = lookup_for(job.target, _NARROW)
        largest = float(np.abs(flat.weights).max(initial=0))
        if narrow.lanes > 1 and largest * _WIDEST_GROUP * _peak(job.x_dtype) <= np.iinfo(_NARROW).max:
            return narrow
    return lookup_for(job.target, job.y_dtype)


class _Emitter:
    """For each batch of tables: build them, then sweep the rows, whose totals wait in scratch."""

    def __init__(self, program: Program, layout: Layout, lookup: Lookup) -> None:
        self.code = code = program.main
        self.layout, self.lookup, self.job = layout, lookup, program.job
        self.tables, self.rows = layout.codes.shape
        self.at_once = min(lookup.at_once, self.tables)
        if lookup.dtype != code.dtype:  # the narrow sum of one sweep must not overflow
            largest = int(np.abs(layout.recipes).sum(axis=1).max()) * _peak(self.job.x_dtype)
            self.at_once = min(self.at_once, np.iinfo(lookup.dtype).max // largest)
        self.padded_rows = round_up(self.rows, lookup.lanes)
        self.totals = code.y if lookup.lanes == 1 else code.scratch(code.dtype, self.padded_rows)
        self.memory = code.scratch(lookup.dtype, self.at_once * lookup.entries if lookup.lanes == 1 else 0)
        recipes = layout.recipes.astype(lookup.dtype)
        self.recipes = code.constants(self.job.stored(recipes.ravel()) if lookup.lanes == 1 else recipes)
        self.columns = code.variable(code.constants(narrowest(layout.columns)))
        self.recipe_of = code.variable(code.constants(narrowest(layout.recipe_of[: self.tables * (len(recipes) > 1)])))
        self.words = code.variable(code.constants(self._packed_codes()))

    def emit(self) -> None:
        code, lanes = self.code, self.lookup.lanes
        with code.loop(0, self.padded_rows, lanes) as row:
            self.totals[row] = code.constant(0, code.dtype, lanes)
        with code.loop(0, self.tables // self.at_once):
            self._sweep(self.at_once)
        if self.tables % self.at_once:
            self._sweep(self.tables % self.at_once)
        scales = self.layout.scales
        if scales is None and lanes == 1:
            return
        factors = None if scales is None else code.constants(scales.astype(code.dtype))
        whole = self.rows - self.rows % lanes
        for start, stop, step in (0, whole, lanes), (whole, self.rows, 1):
            if start < stop:
                with code.loop(start, stop, step) as row:
                    total = self.totals.load(row, step)
                    code.y[row] = total if factors is None else total * factors.load(row, step)

    def _packed_codes(self) -> Array:
        """In the order of reading: sweep, vector of rows, word, lane."""
        lookup, shifts = self.lookup, np.array(self.lookup.code_shifts, self.lookup.word)
        codes = np.pad(self.layout.codes, ((0, 0), (0, self.padded_rows - self.rows)))
        codes = codes.reshape(self.tables, -1, lookup.lanes)[..., np.argsort(code_lanes(lookup))]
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
        self.columns.value += count * self.layout.columns.shape[1]
        self.recipe_of.value += count
        with code.loop(0, self.padded_rows, lanes) as row:
            chains: list[Value] = []
            for number in range(count):
                if number % len(shifts) == 0:
                    word = self.words.value.load(number // len(shifts) * lanes, lanes)
                codes = lookup.extract(word, shifts[number % len(shifts)])
                entry = lookup.fetch(tables[number], codes) if tables else (self.memory + number * lookup.entries)[codes]
                if len(chains) < E('CH', 2):
                    chains.append(entry)
                elif E('FM', 0) and self.job.is_float and number % E('FM', 0) == 0:
                    chains.append(chains.pop(0).plus_product(entry, self.one))
                else:
                    chains.append(chains.pop(0) + entry)
            self.totals[row] = self.totals.load(row, lanes) + sum(chains[1:], chains[0]).to(code.dtype)
            self.words.value += -(-count // len(shifts)) * lanes

    def _recipe(self, number: Value | int) -> Pointer:
        if len(self.layout.recipes) == 1:
            return self.recipes
        return self.recipes + self.code.index(self.recipe_of.value[number]) * self.layout.recipes[0].size

    def _entry(self, inputs: list[Value], factors: list[Value]) -> Value:
        """A zero factor must leave its input out, since 0 × inf is NaN."""
        total: Value | None = None
        for value, factor in zip(inputs, factors, strict=True):
            if self.job.is_float and not self.job.target.has_avx512:
                value = value.splat(factor.lanes).where(factor.differs(0), 0)
            grown = factor * value if total is None else total.plus_product(factor, value)
            if self.job.is_float and self.job.target.has_avx512:
                grown = grown.where(factor.differs(0), 0 if total is None else total)
            total = grown
        assert total is not None
        return total

    def _build_in_registers(self, count: int) -> list[list[Value]]:
        lookup, width = self.lookup, self.layout.columns.shape[1]
        tables = []
        if E('FM', 0): self.one = self.code.constants(np.ones(1, self.code.dtype))[0].splat(lookup.lanes)
        for number in range(count):
            recipe = self._recipe(number)
            inputs = [self.code.x[self.columns.value[number * width + slot]].to(lookup.dtype) for slot in range(width)]
            factors = [recipe.load(slot * lookup.entries, lookup.entries) for slot in range(width)]
            tables.append(lookup.prepare(self._entry(inputs, factors)))
        return tables

    def _build_in_memory(self, count: int) -> list[list[Value]]:
        code, entries, width = self.code, self.lookup.entries, self.layout.columns.shape[1]
        step = self.job.vector_lanes
        with code.loop(0, count) as number:
            recipe = self._recipe(number)
            inputs = [code.read_x((self.columns.value + number * width)[slot]) for slot in range(width)]
            with code.loop(0, entries, step) as entry:
                factors = [(recipe + entry).load(slot * entries, step).to(code.dtype) for slot in range(width)]
                self.memory[number * entries + entry] = self._entry(inputs, factors)
        return []
