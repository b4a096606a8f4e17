"""One self-contained HTML page about a matrix and what the passes make of it."""

import base64
from collections.abc import Sequence
from html import escape
from importlib import resources

from cse_compiler.backends.plan import Compiled
from cse_compiler.base.markup import html_table, printable
from cse_compiler.ir.compressed import compress, csr_bytes, dense_bytes
from cse_compiler.ir.graph import Graph, plain_sums_of
from cse_compiler.ir.pictures.notebook import drawing
from cse_compiler.ir.pictures.selection import rows_that_fit
from cse_compiler.report.matrix_picture import matrix_png

_PICTURE_SIDE = 360


def report(
    title: str, steps: Sequence[tuple[str, Graph]], choice: Compiled, rows: Sequence[int] | None
) -> str:
    """`steps` names the graph before any pass and after each."""
    graph, here = steps[-1][1], resources.files(__package__)
    matrix, name = graph.to_sparse(), escape(printable(title))
    height, width = matrix.shape
    zoom = _PICTURE_SIDE / max(height, width)
    passes = []
    for label, step in steps:
        stats, arrays = step.stats(), compress(step)
        passes.append((label, stats.adders, stats.multiplies, stats.depth, arrays.nbytes))
    storage = arrays.storage()
    sizes = [
        ("dense", storage.dense, dense_bytes(matrix)),
        ("CSR", storage.csr, csr_bytes(matrix)),
        ("compressed graph", arrays.entries, arrays.nbytes),
    ]
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{name}</title>
<link rel="icon" href="data:,">
<style>{(here / "report.css").read_text()}</style>
</head>
<body>
<h1>{name}</h1>
<div class="panels">
<section>
<h2>Matrix</h2>
<img alt="The matrix: blue for positive entries, red for negative" width="{max(24, width * zoom):.0f}"
 height="{max(24, height * zoom):.0f}"
 src="data:image/png;base64,{base64.b64encode(matrix_png(matrix)).decode()}">
<p>{height:,} × {width:,}, {matrix.nnz:,} non-zeros ({storage.density:.1%}).<br>
Blue is positive and red negative.</p>
</section>
<section>
<h2>Passes</h2>
{html_table(["after", "adders", "multiplies", "depth", "bytes"], passes)}
<h2>Storage</h2>
{html_table(["format", "entries", "bytes"], sizes)}
</section>
<section>
<h2>Backend</h2>
<p>Left to choose, for {choice.dtype} on {escape(choice.target)},
with passes <code>{escape(choice.passes)}</code>:</p>
<pre>{escape(choice.explain())}</pre>
</section>
</div>
<h2>Graph</h2>
<p>Green sums are shared, and red dashed edges negate. <span id="status" role="status"></span></p>
{drawing(plain_sums_of(graph), rows_that_fit(plain_sums_of(graph)) if rows is None else rows)}
<script>{(here / "report.js").read_text()}</script>
</body>
</html>
"""
