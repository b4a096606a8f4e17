"""Warns of a spreadsheet's totals, which look just like a row or a column of the matrix."""

import re

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.readers.dialect import Line
from cse_compiler.readers.notes import note

_SUMMARY = re.compile(
    r"(?:(?:grand|sub|row|col(?:umn)?)[ _-]?)?(?:totals?|sums?|means?|averages?|avg|all|overall|[Σ∑])\W*"
    r"|totals? .*|.* totals?",
    re.IGNORECASE,
)


def note_totals(table: Array, labels: list[Line], names: Line | None) -> None:
    """`labels` has one cell for each row, or is empty. `names` is the header line that names the columns."""
    for row in _summaries(table, [line.cells[0] for line in labels])[:1]:
        number, (label,) = labels[row]
        note(f"line {number} ({label[:40]!r}) looks like totals, but is read as a row of T")
    columns = names.cells[-table.shape[1] :] if names and len(names.cells) >= table.shape[1] else []
    for column in _summaries(table.T, columns)[:1]:
        note(f"the column {columns[column][:40]!r} looks like totals, but is read as part of T")


def _summaries(rows: Array, labels: list[str]) -> list[int]:
    """Those that are named so. In any language, the last one also gives itself away by its numbers."""
    if named := [row for row, label in enumerate(labels) if _SUMMARY.fullmatch(label.strip())]:
        return named
    if len(labels) < 3 or np.count_nonzero(rows[-1]) < 2 or _stem(labels[-1]) == _stem(labels[-2]):
        return []
    values = rows.astype(np.float64)
    return [len(rows) - 1] if np.allclose(values[:-1].sum(axis=0), values[-1], rtol=1e-6, atol=0) else []


def _stem(label: str) -> str:
    """Labels such as r1, r2 and r3, or a, b and c, are a series and have the same stem."""
    return re.sub(r"\d+|^.$", "", label)
