"""The passes of `table`."""

from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.table.cost import best_grouping, byte_layout, scalar_layout
from cse_compiler.backends.shapes.table.lookups import fitting_lookup
from cse_compiler.ir.sum_list import SumList


def passes(profile: Profile, job: Job) -> str:
    """A given graph without shared sums gets a table for each column; one that fits no lookup, new groups."""
    if byte_layout(profile, job):
        return "none"
    if scalar_layout(profile, job) or (profile.final and fitting_lookup(profile.sum_list, job)):
        return "none"
    return str(best_grouping(profile, job)[1])


def keeps(sum_list: SumList, job: Job) -> bool:
    return not sum_list.shared or fitting_lookup(sum_list, job) is not None
