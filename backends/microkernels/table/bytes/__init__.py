"""Tables of bytes in vector registers, which hold every sum of up to seven columns."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.microkernels.table.bytes.emitter import emit
from cse_compiler.backends.microkernels.table.bytes.layout import ByteTableLayout
from cse_compiler.backends.profile import Profile
from cse_compiler.ir.forms import plain_tables
from cse_compiler.ir.table_matrix import TableMatrix, WeightDigits
from cse_compiler.passes.group_columns import GroupColumns

_MOST_COLUMNS = 7


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    target = job.target
    shuffles = target.has_avx2 or ("neon" in target.features and not target.big_endian)
    if not shuffles or job.sum_dtype != np.int32:
        return
    tables = profile.remembered(plain_tables, partial(plain_tables, profile.form))
    if tables and (layout := _layout(profile, job, tables.digits, [tables.width])):
        yield _candidate(layout, "none", tables)
    elif job.may_regroup and len(profile.values) <= 128:
        widths = [*range(1, _MOST_COLUMNS + 1)]
        if layout := _layout(profile, job, WeightDigits.of(profile.values, 0), widths):
            yield _candidate(layout, str(GroupColumns(width=layout.width, fixed=True)), None)


def _layout(profile: Profile, job: Job, digits: WeightDigits, widths: list[int]) -> ByteTableLayout | None:
    """The fastest; None if the weights are too many or too large."""
    if not any(digits.levels) or not all(-128 <= level <= 127 for level in digits.levels):
        return None
    alphabet = tuple(map(int, digits.levels))
    layouts = [ByteTableLayout(profile.rows, profile.columns, alphabet, job, width) for width in widths]
    return min((one for one in layouts if one.is_possible), key=lambda one: one.cycles, default=None)


def _candidate(layout: ByteTableLayout, passes: str, tables: TableMatrix | None) -> Candidate:
    return Candidate(
        cycles=layout.cycles,
        passes=passes,
        emit=partial(emit, tables, layout) if tables else None,
        constants=(layout.tables + 4) * layout.row_vectors * layout.lanes,
        code=1000,
    )


BYTE_TABLES = Microkernel(
    "table/bytes",
    "byte shuffles fetch from tables of every sum of a few columns",
    _candidates,
    reads_codes=True,
)
