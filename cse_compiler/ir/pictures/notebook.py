"""How a graph shows in a notebook."""

from collections.abc import Sequence
from dataclasses import asdict

from cse_compiler.base.markup import html_table
from cse_compiler.ir.pictures.formats import to_svg
from cse_compiler.ir.pictures.selection import part_for, rows_that_fit
from cse_compiler.ir.stats import Stats
from cse_compiler.ir.sum_list import SumList

_NOTEBOOK_TERMS = 250


def drawing(sum_list: SumList, rows: Sequence[int]) -> str:
    """The part for `rows`, with a sentence if that is not all."""
    if not rows:
        return "<p>This graph is too big to draw, even for one row.</p>"
    svg = to_svg(part_for(sum_list, rows))
    picture = f'<div class="drawing" style="overflow:auto;max-height:80vh">{svg}</div>'
    if len(rows) == sum_list.rows:
        return picture
    whole = "The whole graph is too big to draw. " if isinstance(rows, range) else ""
    return f"<p>{whole}This is the part that feeds {len(rows):,} of its {sum_list.rows:,} rows.</p>{picture}"


def graph_html(sum_list: SumList, stats: Stats) -> str:
    facts = {"shape": f"{sum_list.rows}×{sum_list.columns}"} | asdict(stats)
    table = html_table([name.replace("_", " ") for name in facts], [list(facts.values())])
    return table + drawing(sum_list, rows_that_fit(sum_list, _NOTEBOOK_TERMS))
