"""Tables of bytes in vector registers, which hold every sum of up to seven columns.

A byte shuffle reaches 16 entries, or 128 with VBMI, where two ternary tables share three registers. On Zen 4
a permute and its addition take about 1.25 cycles and not one, which is what limits this microkernel.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.microkernels.table.bytes.emitter import emit
from cse_compiler.backends.microkernels.table.bytes.layout import ByteTableLayout
from cse_compiler.backends.profile import Profile
from cse_compiler.base.arrays import Array
from cse_compiler.ir.forms import Form, plain_tables
from cse_compiler.ir.sum_list import SumList
from cse_compiler.ir.table_matrix import TableMatrix, WeightDigits
from cse_compiler.passes.group_columns import GroupColumns

_MOST_COLUMNS = 7


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    target = job.target
    shuffles = target.has_avx2 or ("neon" in target.features and not target.big_endian)
    if not shuffles or job.sum_dtype != np.int32:
        return
    tables, used = profile.remembered(_tables_of, partial(_tables_of, profile.form))
    if tables and (layout := _layout(tables, job, tables.digits, [tables.width])):
        gathering = 0 if used is None else job.batch * job.costs.table_column * len(used)
        yield _candidate(layout, layout.cycles + gathering, emit=partial(emit, tables, layout, used))
    elif job.may_regroup and len(profile.values) <= 128:
        widths = [*range(1, _MOST_COLUMNS + 1)]
        if layout := _layout(profile.form, job, WeightDigits.of(profile.values, 0), widths):
            yield _candidate(layout, layout.cycles, passes=str(GroupColumns(width=layout.width, fixed=True)))


def _tables_of(form: Form) -> tuple[TableMatrix | None, Array | None]:
    """The graph's own tables. If their groups skip the columns that no row reads, also the other columns."""
    if (tables := plain_tables(form)) or not isinstance(form, SumList) or form.tables is None:
        return tables, None
    used = np.flatnonzero(form.uses[: form.columns])
    return (plain_tables(form.without_unused_columns()), used) if len(used) < form.columns else (None, None)


def _layout(form: Form, job: Job, digits: WeightDigits, widths: list[int]) -> ByteTableLayout | None:
    """The fastest; None if the weights are too many or too large."""
    if not any(digits.levels) or not all(-128 <= level <= 127 for level in digits.levels):
        return None
    alphabet = tuple(map(int, digits.levels))
    layouts = [ByteTableLayout(form.rows, form.columns, alphabet, job, width) for width in widths]
    return min((one for one in layouts if one.is_possible), key=lambda one: one.cycles, default=None)


def _candidate(layout: ByteTableLayout, cycles: float, **others: Any) -> Candidate:
    constants = (layout.tables + 4) * layout.row_vectors * layout.lanes
    return Candidate(cycles=cycles, constants=constants, code=1000, **others)


BYTE_TABLES = Microkernel(
    "table/bytes",
    "byte shuffles fetch from tables of every sum of a few columns",
    _candidates,
    reads_codes=True,
)
