"""Shared sums of column groups, held in vector registers and fetched for many rows by one permute."""

from weakref import WeakKeyDictionary

import numpy as np
from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile, streaming_cycles
from cse_compiler.backends.shapes.base import Backend, dense_refusal
from cse_compiler.backends.shapes.table.emitter import TableEmitter, largest_entry
from cse_compiler.backends.shapes.table.tables import TableSet, tables_of
from cse_compiler.backends.shapes.table.lookups.base import Lookup, TernaryDigits, lookups_for
from cse_compiler.backends.shapes.table_ternary import TernaryEmitter
from cse_compiler.passes.group_columns import GroupColumns

from cse_compiler.base.arrays import distinct, round_up
from cse_compiler.ir.sum_list import SumList
from cse_compiler.base.limits import Extent


class Table(Backend):
    name = "table"

    def __init__(self) -> None:
        self._plans: WeakKeyDictionary[SumList, dict[Job, tuple[TableSet, Lookup] | None]] = WeakKeyDictionary()

    def refusal(self, extent: Extent, final: bool) -> str:
        return dense_refusal(self.name, extent.rows * extent.used_columns)

    def compiles_quickly(self, profile: Profile, job: Job) -> bool:
        """Many values that never repeat make tables that are slow to lay out, and useless."""
        return profile.nonzeros < 10_000 or profile.repeats >= 1.5

    def pipeline(self, profile: Profile, job: Job) -> str:
        return str(_best_grouping(profile, job)[1])

    def keeps(self, sum_list: SumList, job: Job) -> bool:
        return not sum_list.without_row_scales()[0].shared or self._plan(sum_list, job) is not None

    def adapt(self, sum_list: SumList, job: Job) -> tuple[SumList, str]:
        """A graph without shared sums gets a table for each column; any other is grouped anew."""
        if self._plan(sum_list, job) is not None:
            return sum_list, ""
        grouping = _best_grouping(Profile(sum_list, final=True), job)[1]
        return grouping.rewrite(sum_list, 0), str(grouping)

    def cycles(self, profile: Profile, job: Job) -> float:
        transposing = 0.7 * (profile.rows + profile.columns) * (job.batch > 1)
        return job.batch * (_best_grouping(profile, job)[0] + transposing)

    def build(self, sum_list: SumList, job: Job) -> Program:
        program = Program(job)
        if len(sum_list.sources):
            plan = self._plan(sum_list, job)
            assert plan is not None, "`adapt` groups every graph"
            (TernaryEmitter if isinstance(plan[1], TernaryDigits) else TableEmitter)(program, *plan).emit()
        else:
            with program.main.loop(0, sum_list.rows) as row:
                program.main.write_y(row, program.main.zero())
        return program.finish()

    def _plan(self, sum_list: SumList, job: Job) -> tuple[TableSet, Lookup] | None:
        plans = self._plans.setdefault(sum_list, {})
        if job not in plans:
            lookups = lookups_for(job)
            table_set = tables_of(sum_list, max(lookup.entries for lookup in lookups))
            plans[job] = None
            if table_set is not None:
                facts = table_set.recipes, table_set.columns.shape[1], largest_entry(table_set)
                fitting = (one for one in lookups if table_set.used <= one.entries and one.fits(job, *facts))
                plans[job] = next(((table_set, one) for one in fitting), None)
        return plans[job]


def _best_grouping(profile: Profile, job: Job) -> tuple[float, GroupColumns]:
    """The cycles for one vector, and the pass that achieves them."""
    columns, values = profile.products
    unshared = profile.final and not profile.sum_list.without_row_scales()[0].shared
    largest, options = float(np.abs(values).max(initial=0)), []
    letters = len(distinct(values))
    for lookup in lookups_for(job):
        grouping = GroupColumns(lookup.entries, 1 if unshared else lookup.widest)
        table_of = grouping.assign(columns, values)[0]
        tables = int(table_of.max(initial=0)) + 1
        starts_slot = (np.diff(table_of, prepend=-1) | np.diff(columns, prepend=-1)) != 0
        width = int(np.bincount(table_of[starts_slot], minlength=1).max())
        if not lookup.fits(job, values, width, largest * width):
            continue
        rows = round_up(profile.rows, lookup.lanes)
        vectors = max(1.0, lookup.entries / job.target.lanes(lookup.dtype))
        one_recipe = (letters + 1) ** width <= lookup.entries
        building = width * (
            1.5 + vectors * (0.9 if one_recipe else 1.8) * (1 if job.target.vector_bytes else 7)
        )
        size = tables * rows * lookup.word.itemsize / len(lookup.code_shifts)
        size += 0 if one_recipe else min(tables, letters) * width * lookup.entries * lookup.dtype.itemsize
        cycles = max(tables * (rows / lookup.lanes * lookup.cost + building), streaming_cycles(size))
        options.append((cycles + 40 + 4 * rows / lookup.lanes, grouping))
    return min(options, key=lambda option: option[0])
