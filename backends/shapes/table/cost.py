"""The cost model of `table`."""

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.table import byte_slab, float_slab
from cse_compiler.backends.shapes.table.lookups import lookups_for
from cse_compiler.backends.shapes.table.scalar.layout import ScalarTableLayout, best_layout
from cse_compiler.base.arrays import Array, distinct, round_up
from cse_compiler.passes.group_columns import GroupColumns


def cycles(profile: Profile, job: Job) -> float:
    if layout := scalar_layout(profile, job):
        return job.batch * layout.cycles
    if byte_tables := byte_layout(profile, job):
        return byte_tables.cycles
    return _grouped_cycles(profile, job)


def byte_layout(profile: Profile, job: Job) -> byte_slab.ByteTableLayout | None:
    """Byte tables, unless the graph is the user's or grouping it is faster."""
    layout = None if profile.final else byte_slab.layout_of_graph(profile.sum_list, job)
    return layout if layout and layout.cycles < _grouped_cycles(profile, job) else None


def _grouped_cycles(profile: Profile, job: Job) -> float:
    transposing = job.costs.table_transpose * (profile.rows + profile.columns) * (job.batch > 1)
    return job.batch * (best_grouping(profile, job)[0] + transposing)


def scalar_layout(profile: Profile, job: Job) -> ScalarTableLayout | None:
    """Such tables hold every sum, so they would not run the graph that a user's passes made."""
    return None if profile.final else best_layout(profile.sum_list, job)


def compiles_quickly(profile: Profile, job: Job) -> bool:
    """Many values that never repeat make tables that are slow to lay out, and useless."""
    return profile.nonzeros < 10_000 or profile.repeats >= 1.5 or scalar_layout(profile, job) is not None


def best_grouping(profile: Profile, job: Job) -> tuple[float, GroupColumns]:
    """The cycles for one vector, and the pass that achieves them."""
    costs, (columns, values) = job.costs, profile.products
    stays_unshared = profile.final and not profile.sum_list.shared
    alphabet, options = distinct(values), []
    for lookup in lookups_for(job):
        grouping = GroupColumns(lookup.entries, 1 if stays_unshared else lookup.widest)
        table_of = grouping.assign(columns, values)[0]
        tables = int(table_of.max(initial=0)) + 1
        starts_slot = (np.diff(table_of, prepend=-1) | np.diff(columns, prepend=-1)) != 0
        width = int(np.bincount(table_of[starts_slot], minlength=1).max())
        if not lookup.fits(job, _extreme_recipes(alphabet, width)):
            continue
        rows = round_up(profile.rows, lookup.lanes)
        vectors = max(1.0, lookup.entries / job.target.lanes(lookup.dtype))
        one_recipe = (len(alphabet) + 1) ** width <= lookup.entries
        per_vector = costs.table_vector_of_one_recipe if one_recipe else costs.table_vector_of_own_recipe
        per_vector *= 1 if job.target.vector_bytes else costs.scalar_table_factor
        building = width * (costs.table_column + vectors * per_vector)
        size = tables * rows * lookup.word.itemsize / len(lookup.code_shifts)
        size += (
            0 if one_recipe else min(tables, len(alphabet)) * width * lookup.entries * lookup.dtype.itemsize
        )
        fetch = float_slab.fetch_cycles(lookup, job) if float_slab.applies(lookup, job) else lookup.cost
        sweeping = max(tables * (rows / lookup.lanes * fetch + building), costs.streaming(size))
        options.append((sweeping + costs.table_call + costs.table_row_vector * rows / lookup.lanes, grouping))
    return min(options, key=lambda option: option[0])


def _extreme_recipes(alphabet: Array, width: int) -> Array:
    """Stands in for recipes that are not made yet: whatever holds this one holds them too."""
    largest = alphabet[np.argmax(np.abs(alphabet))] if len(alphabet) else 0
    return np.full((1, max(width, 1), 2), [largest, -largest])
