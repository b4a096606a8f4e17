"""Tables of up to 32 sums of any type, whose columns may be grouped unevenly."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.microkernels.table.grouped import batched
from cse_compiler.backends.microkernels.table.grouped.emitter import emit, emit_zeros
from cse_compiler.backends.microkernels.table.grouped.lookups.base import TableLookup
from cse_compiler.backends.microkernels.table.grouped.lookups.bytewise import BytePlanes, Digits
from cse_compiler.backends.microkernels.table.grouped.lookups.memory import InMemory
from cse_compiler.backends.microkernels.table.grouped.lookups.permute import Permute
from cse_compiler.backends.microkernels.table.grouped.tables import TableSet, tables_of, tables_of_matrix
from cse_compiler.backends.profile import Profile
from cse_compiler.base.arrays import Array, round_up
from cse_compiler.ir.code_matrix import CodeMatrix
from cse_compiler.ir.sum_list import SumList
from cse_compiler.ir.table_matrix import TableMatrix
from cse_compiler.passes.group_columns import GroupColumns

_WIDEST = 5  # columns in a group


class _Grouping(NamedTuple):
    tables: int
    width: int
    recipes: int  # distinct ones
    used: int  # entries of the fullest table
    extremes: Array  # recipes whose entries are at least as large
    passes: str = "none"
    table_set: Callable[[], TableSet] | None = None  # where the graph has these tables already


def _candidates(
    kind: type[TableLookup], profile: Profile, job: Job, is_batched: bool = False
) -> Iterator[Candidate]:
    if kind is InMemory and profile.is_flat and not profile.terms:
        yield Candidate(cycles=job.batch * profile.rows, emit=partial(emit_zeros, profile.form, job), code=50)
    for lookup in sorted(kind.variants(job), key=lambda one: (one.dtype.itemsize, one.entries)):
        if is_batched and not batched.applies(lookup, job):
            continue
        grouping = _present(profile, lookup) or _planned(profile, job, lookup)
        if grouping and lookup.fits(job, grouping.extremes):
            yield _candidate(profile, job, lookup, grouping, is_batched)


def _present(profile: Profile, lookup: TableLookup) -> _Grouping | None:
    """The graph's own tables, if this lookup has room for them."""
    graph, entries = profile.graph, lookup.entries
    if isinstance(graph, TableMatrix) and graph.is_plain:
        alphabet = np.array([level for level in graph.digits.levels if level])
        if len(alphabet) and (used := (len(alphabet) + 1) ** graph.width) <= entries:
            make = partial(tables_of_matrix, graph, entries)
            return _Grouping(
                graph.tables, graph.width, 1, used, _extremes(alphabet, graph.width), table_set=make
            )
    elif isinstance(graph, SumList) and (
        found := profile.remembered(entries, partial(tables_of, graph, entries))
    ):
        tables, width = found.columns.shape
        return _Grouping(
            tables, width, len(found.recipes), found.used, found.recipes, table_set=lambda: found
        )
    return None


def _planned(profile: Profile, job: Job, lookup: TableLookup) -> _Grouping | None:
    """A user's graph without shared sums gets a table for each column, and so stays without."""
    is_plain = profile.is_flat and not profile.has_tables
    if not (job.may_regroup or is_plain) or not profile.nonzeros:
        return None
    grouping = GroupColumns(lookup.entries, _WIDEST if job.may_regroup else 1)
    return profile.remembered(grouping, partial(_result_of, grouping, profile))


def _result_of(grouping: GroupColumns, profile: Profile) -> _Grouping:
    alphabet = profile.values[profile.values != 0]
    width = min(grouping.even_width(len(alphabet)), profile.columns)
    even = -(-profile.columns // width) if width else 0
    if isinstance(profile.graph, CodeMatrix):  # its columns are long, so each is taken to have every value
        tables, width = even or profile.columns * len(alphabet) // (grouping.entries - 1), width or 2
    else:
        columns, values = profile.products
        table_of = grouping.assign(columns, values)[0]
        starts_slot = (np.diff(table_of, prepend=-1) | np.diff(columns, prepend=-1)) != 0
        tables, fullest = int(table_of.max()) + 1, int(np.bincount(table_of[starts_slot]).max())
        even, width = even * (fullest == width), fullest
    passes = GroupColumns(width=width, fixed=True) if tables == even else grouping
    used = (len(alphabet) + 1) ** width
    recipes = 1 if used <= grouping.entries else max(2, min(tables, len(alphabet)))
    return _Grouping(
        tables, width, recipes, min(used, grouping.entries), _extremes(alphabet, width), str(passes)
    )


def _extremes(alphabet: Array, width: int) -> Array:
    """Stands in for recipes that are not made yet: whatever holds this one holds them too."""
    largest = alphabet[np.argmax(np.abs(alphabet))]
    return np.full((1, width, 2), [largest, -largest])


def _candidate(
    profile: Profile, job: Job, lookup: TableLookup, grouping: _Grouping, is_batched: bool
) -> Candidate:
    costs, rows, (tables, width, recipes, *_) = job.costs, round_up(profile.rows, lookup.lanes), grouping
    vectors = max(1.0, lookup.entries / job.target.lanes(lookup.dtype))
    per_vector = costs.table_vector_of_one_recipe if recipes == 1 else costs.table_vector_of_own_recipe
    per_vector *= 1 if job.target.vector_bytes else costs.scalar_table_factor
    building = width * (costs.table_column + vectors * per_vector)
    fetch = batched.fetch_cycles(lookup, job) if is_batched else lookup.cost
    if job.target.core:
        building, fetch = (
            width * grouping.used * job.scalar_cycles(7 + 10 * job.is_float, 1),
            job.scalar_cycles(5.5),
        )
    codes = tables * rows * lookup.word.itemsize / len(lookup.code_shifts)
    size = codes + (recipes > 1) * recipes * width * lookup.entries * lookup.dtype.itemsize
    sweeping = max(tables * (rows / lookup.lanes * fetch + building), costs.streaming(size))
    each = sweeping + costs.table_call + costs.table_row_vector * rows / lookup.lanes

    def emit_it() -> Program:
        assert grouping.table_set is not None
        return (batched.emit if is_batched else emit)(profile.form, job, grouping.table_set(), lookup)

    return Candidate(
        cycles=job.batch * each + job.transposing(costs.table_transpose, profile.rows + profile.columns),
        passes=grouping.passes,
        emit=emit_it if grouping.table_set else None,
        constants=codes,
        code=500 + size - codes,
        least_code=200,
        # Batched codes take a whole byte each. In a big matrix those are megabytes, which it has to earn.
        handicap=1.1 if is_batched and codes > 800e3 else 1,
    )


def _compiles_quickly(profile: Profile, job: Job) -> bool:
    """Many values that never repeat make tables that are slow to lay out, and useless."""
    return not profile.is_flat or profile.nonzeros < 10_000 or profile.repeats >= 1.5


_grouped = partial(Microkernel, reads_codes=True, compiles_quickly=_compiles_quickly)
GROUPED_TABLES = [
    _grouped("table/permute", "a permute fetches from a table in registers", partial(_candidates, Permute)),
    _grouped(
        "table/permute-batch",
        "the same for a few vectors at once",
        partial(_candidates, Permute, is_batched=True),
    ),
    _grouped("table/digits", "pshufb fetches two digits", partial(_candidates, Digits)),
    _grouped("table/tbl", "NEON's tbl fetches each byte of an entry", partial(_candidates, BytePlanes)),
    _grouped(
        "table/memory", "tables of 32 sums in memory", partial(_candidates, InMemory), has_small_form=True
    ),
]
