"""Shared sums of column groups, held in vector registers and fetched for many rows by one permute."""

from weakref import WeakKeyDictionary

import numpy as np
from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile, streaming_cycles
from cse_compiler.backends.shapes.base import Backend, dense_refusal
from cse_compiler.backends.shapes.table_emitter import TableEmitter, largest_entry
from cse_compiler.backends.shapes.table_layout import Layout, layout_of
from cse_compiler.backends.shapes.table_lookups import Lookup, TernaryDigits, lookups_for
from cse_compiler.backends.shapes.table_ternary import TernaryEmitter
from cse_compiler.passes.group_columns import GroupColumns

from cse_compiler.arrays import distinct, round_up
from cse_compiler.ir.network import Network
from cse_compiler.limits import Extent


class Table(Backend):
    name = "table"

    def __init__(self) -> None:
        self._plans: WeakKeyDictionary[Network, dict[Job, tuple[Layout, Lookup] | None]] = WeakKeyDictionary()

    def refusal(self, extent: Extent, final: bool) -> str:
        return dense_refusal(self.name, extent.rows * extent.used_columns)

    def compiles_quickly(self, profile: Profile, job: Job) -> bool:
        """Many values that never repeat make tables that are slow to lay out, and useless."""
        return profile.nonzeros < 10_000 or profile.repeats >= 1.5

    def pipeline(self, profile: Profile, job: Job) -> str:
        return str(_best_grouping(profile, job)[1])

    def keeps(self, network: Network, job: Job) -> bool:
        return not network.without_row_scales()[0].shared or self._plan(network, job) is not None

    def adapt(self, network: Network, job: Job) -> tuple[Network, str]:
        """A graph without shared sums gets a table for each column; any other is grouped anew."""
        if self._plan(network, job) is not None:
            return network, ""
        grouping = _best_grouping(Profile(network, final=True), job)[1]
        return grouping.rewrite(network, 0), str(grouping)

    def cycles(self, profile: Profile, job: Job) -> float:
        transposing = 0.7 * (profile.rows + profile.columns) * (job.batch > 1)
        return job.batch * (_best_grouping(profile, job)[0] + transposing)

    def build(self, network: Network, job: Job) -> Program:
        program = Program(job)
        if len(network.sources):
            plan = self._plan(network, job)
            assert plan is not None, "`adapt` groups every graph"
            (TernaryEmitter if isinstance(plan[1], TernaryDigits) else TableEmitter)(program, *plan).emit()
        else:
            with program.main.loop(0, network.rows) as row:
                program.main.write_y(row, program.main.zero())
        return program.finish()

    def _plan(self, network: Network, job: Job) -> tuple[Layout, Lookup] | None:
        plans = self._plans.setdefault(network, {})
        if job not in plans:
            lookups = lookups_for(job)
            layout = layout_of(network, max(lookup.entries for lookup in lookups))
            plans[job] = None
            if layout is not None:
                facts = layout.recipes, layout.columns.shape[1], largest_entry(layout)
                fitting = (one for one in lookups if layout.used <= one.entries and one.fits(job, *facts))
                plans[job] = next(((layout, one) for one in fitting), None)
        return plans[job]


def _best_grouping(profile: Profile, job: Job) -> tuple[float, GroupColumns]:
    """The cycles for one vector, and the pass that achieves them."""
    columns, values = profile.products
    unshared = profile.final and not profile.network.without_row_scales()[0].shared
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
