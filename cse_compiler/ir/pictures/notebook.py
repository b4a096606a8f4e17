"""How graphs and kernels show in a notebook, and the HTML table that the report shares."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict
from html import escape

from cse_compiler.ir.graph import Graph
from cse_compiler.compiler.kernel import Kernel
from cse_compiler.ir.pictures.placement import printable
from cse_compiler.ir.pictures.formats import to_svg
from cse_compiler.ir.pictures.selection import part_for, rows_that_fit

_NOTEBOOK_TERMS = 250


def html_table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        texts = (f"{cell:,}" if isinstance(cell, int) else escape(printable(str(cell))) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{text}</{tag}>" for text in texts) + "</tr>"

    return "<table>" + line("th", heading) + "".join(line("td", row) for row in rows) + "</table>"


def drawing(graph: Graph, rows: Sequence[int]) -> str:
    """The part for `rows`, with a sentence if that is not all."""
    total = graph.shape[0]
    if not rows:
        return "<p>This graph is too big to draw, even for one row.</p>"
    picture = (
        f'<div class="drawing" style="overflow:auto;max-height:80vh">{to_svg(part_for(graph, rows))}</div>'
    )
    if len(rows) == total:
        return picture
    whole = "The whole graph is too big to draw. " if isinstance(rows, range) else ""
    return f"<p>{whole}This is the part that feeds {len(rows):,} of its {total:,} rows.</p>{picture}"


def graph_html(graph: Graph) -> str:
    stats = {"shape": "{}×{}".format(*graph.shape)} | asdict(graph.stats())
    table = html_table([name.replace("_", " ") for name in stats], [list(stats.values())])
    return table + drawing(graph, rows_that_fit(graph, _NOTEBOOK_TERMS))


def kernel_html(kernel: Kernel) -> str:
    facts = {
        "shape": "{}×{}".format(*kernel.shape),
        "types": f"{kernel.dtype} → {kernel.out_dtype}",
        "backend": kernel.backend,
        "target": kernel.target,
        "passes": kernel.passes,
        "adders": kernel.graph.stats().adders,
        "bytes": kernel.nbytes,
    }
    return html_table(list(facts), [list(facts.values())]) + f"<pre>{escape(kernel.explain())}</pre>"
