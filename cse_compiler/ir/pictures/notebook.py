"""How a graph shows in a notebook."""

from dataclasses import asdict

from cse_compiler.base.markup import html_table
from cse_compiler.ir.pictures.formats import to_svg
from cse_compiler.ir.pictures.selection import part_for, rows_that_fit
from cse_compiler.ir.stats import Stats
from cse_compiler.ir.sum_list import SumList

_NOTEBOOK_TERMS = 250


def _drawing(sum_list: SumList) -> str:
    """The rows that fit, with a sentence if that is not all."""
    rows = rows_that_fit(sum_list, _NOTEBOOK_TERMS)
    if not rows:
        return "<p>This graph is too big to draw, even for one row.</p>"
    svg = to_svg(part_for(sum_list, rows))
    picture = f'<div class="drawing" style="overflow:auto;max-height:80vh">{svg}</div>'
    if len(rows) == sum_list.rows:
        return picture
    part = f"This is the part that feeds {len(rows):,} of its {sum_list.rows:,} rows."
    return f"<p>The whole graph is too big to draw. {part}</p>{picture}"


def graph_html(sum_list: SumList, stats: Stats) -> str:
    facts = {"shape": f"{sum_list.rows}×{sum_list.columns}"} | asdict(stats)
    table = html_table([name.replace("_", " ") for name in facts], [list(facts.values())])
    return table + _drawing(sum_list)
