"""The passes of `table`."""

from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.table.byte_slab import layout_of_graph
from cse_compiler.backends.shapes.table.cost import best_grouping, byte_layout, scalar_layout
from cse_compiler.backends.shapes.table.lookups import fitting_lookup
from cse_compiler.backends.shapes.table.scalar.layout import best_layout
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.group_columns import GroupColumns


def passes(profile: Profile, job: Job) -> str:
    """A given graph without shared sums gets a table for each column; one that fits no lookup, new groups."""
    if byte_layout(profile, job):
        return "none"
    if scalar_layout(profile, job) or (profile.final and fitting_lookup(profile.sum_list, job)):
        return "none"
    return str(best_grouping(profile, job)[1])


def implied_passes(sum_list: SumList, job: Job) -> str:
    """Nothing where a weight is written as several digits: no sum of T's own entries is shared there."""
    if sum_list.tables is not None:
        return ""
    if scalar := best_layout(sum_list, job):
        width = scalar.width * (scalar.digits.planes == 1)
    else:
        width = byte_tables.width if (byte_tables := layout_of_graph(sum_list, job)) else 0
    return str(GroupColumns(width=width, fixed=True)) if width > 1 else ""


def keeps(sum_list: SumList, job: Job) -> bool:
    return not sum_list.shared or fitting_lookup(sum_list, job) is not None
