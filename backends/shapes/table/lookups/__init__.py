"""How a target can fetch from a small table for many rows at once. A new way is one class in KINDS."""

from cse_compiler.backends.job import Job
from cse_compiler.backends.shapes.table.lookups.base import Lookup
from cse_compiler.backends.shapes.table.lookups.bytewise import BytePlanes, Digits
from cse_compiler.backends.shapes.table.lookups.memory import InMemory
from cse_compiler.backends.shapes.table.lookups.permute import Permute
from cse_compiler.backends.shapes.table.lookups.ternary import TernaryDigits
from cse_compiler.backends.shapes.table.tables import TableSet, tables_of
from cse_compiler.ir.sum_list import SumList

KINDS: tuple[type[Lookup], ...] = (Permute, Digits, BytePlanes, TernaryDigits)


def lookups_for(job: Job) -> list[Lookup]:
    """The cheaper come first: narrow entries, and then few of them. The last ones fit any weights."""
    offered = [lookup for kind in KINDS for lookup in kind.offered(job)]
    if not any(lookup.dtype == job.sum_dtype for lookup in offered):
        offered += InMemory.offered(job)
    return sorted(offered, key=lambda lookup: (lookup.dtype.itemsize, lookup.entries))


def fitting_lookup(sum_list: SumList, job: Job) -> tuple[TableSet, Lookup] | None:
    """None unless the graph is grouped into tables that this target can hold."""
    lookups = lookups_for(job)
    if (table_set := tables_of(sum_list, max(lookup.entries for lookup in lookups))) is None:
        return None
    fitting = (one for one in lookups if table_set.used <= one.entries and one.fits(job, table_set.recipes))
    return next(((table_set, one) for one in fitting), None)
