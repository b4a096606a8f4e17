import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cse_compiler.base.errors import CompileError
from cse_compiler.base.files import write_atomically
from cse_compiler.cli.common import options
from cse_compiler.cli.model_flag import refuse_flags, takes_model

if TYPE_CHECKING:
    from cse_compiler import Graph
    from cse_compiler.cli.common.source import Source

_FORMATS = ("text", "dot", "svg", "png", "graphml", "html")
_SUFFIXES = {"txt": "text", "cseg": "text", "gv": "dot", "htm": "html"}


@click.command()
@options.matrix_file
@options.passes("fast; for the report, what suits the backend")
@options.seed
@options.output("Write here; the suffix gives the format. Default: stdout.")
@click.option("--format", "kind", type=click.Choice(_FORMATS), help="Default: by the suffix, or text.")
@click.option("--rows", metavar="LIST", help="Only what feeds these rows, as in 0,3,8-11.")
@options.dtype
@options.input_range
@options.backend
@options.target
@options.batch
@click.option(
    "--pipeline",
    type=click.IntRange(0),
    metavar="N",
    help="Show the Verilog's adders, with registers after every N levels; 0 for none.",
)
@takes_model
def show(
    passes: str | None,
    seed: int,
    output: str | None,
    kind: str | None,
    rows: str | None,
    pipeline: int | None,
    **flags: Any,
) -> None:
    """Show the graph as text, a picture or an HTML report.

    The report follows one compilation, which --dtype, --input-range, --backend, --target and --batch set.
    """
    import cse_compiler as cc
    from cse_compiler.cli.common.source import Source

    kernel = {word: flags.pop(word) for word in options.KERNEL_WORDS if word in flags}
    kind, origin = kind or format_of(output), Source(**flags)
    content: str | bytes
    if pipeline is not None:
        content = _hardware(kind, origin, rows, pipeline, passes=passes, seed=seed, **kernel)
    elif kind == "html":
        content = _report(origin, rows, passes=passes, seed=seed, **kernel).encode()
    else:
        graph, passes = origin.graph(passes, "fast")
        chosen = _parse_rows(rows, graph.shape[0])
        if passes != "none" and kind in ("svg", "png"):
            _require_hope(graph, chosen)
        content = _render(kind, cc.optimize(graph, passes, seed), chosen, origin.title)
    if output and output != "-":
        write_atomically(output, content)
    else:
        click.echo(content, nl=False)


def _report(origin: "Source", rows: str | None, **kernel: Any) -> str:
    import cse_compiler as cc
    from cse_compiler.ir.graph import as_graph
    from cse_compiler.report.compiled_matrix import describe
    from cse_compiler.report.page import page

    loaded = origin.load()
    chosen = _parse_rows(rows, loaded.shape[0])
    steps: list[tuple[str, Graph]] = []
    code = cc.emit(loaded, after_each=lambda name, graph, _: steps.append((name, graph)), **kernel)
    return page(describe(origin.title, [("input", as_graph(loaded)), *steps], code, chosen))


def _hardware(kind: str, origin: "Source", rows: str | None, pipeline: int, **kernel: Any) -> str | bytes:
    from cse_compiler.backends.targets import find_target
    from cse_compiler.compiler.hardware import verilog_code
    from cse_compiler.compiler.options import Options
    from cse_compiler.ir.pictures import formats as pictures
    from cse_compiler.ir.pictures.selection import MAX_DRAWN_TERMS
    from cse_compiler.ir.pictures.stages import staged_graph

    refuse_flags({"backend", "target", "batch"}, "--pipeline")
    if kind == "html":
        raise CompileError("--pipeline shows as text, dot, svg, png or graphml, not as the report")
    if kind == "text":
        refuse_flags({"rows"}, "the text of --pipeline, which is the whole module")
    loaded = origin.load()
    chosen = _parse_rows(rows, loaded.shape[0])
    kernel["target"] = find_target(kernel["target"])
    code = verilog_code(loaded, Options(**kernel), "kernel", pipeline)
    if kind == "text":
        return code.text
    picture = staged_graph(code.nx, chosen)
    if kind in ("svg", "png") and (edges := picture.number_of_edges()) > MAX_DRAWN_TERMS:
        raise _too_big(f"{edges:,} edges, over", range(len(chosen or range(code.shape[0])) > 1))
    drawn: str | bytes = getattr(pictures, f"to_{kind}")(picture, origin.title)
    return drawn


def format_of(output: str | None) -> str:
    suffix = Path(output).suffix.lower()[1:] if output and output != "-" else "text"
    if _SUFFIXES.get(suffix, suffix) not in _FORMATS:
        raise CompileError(f"cannot tell the format of {output!r}; pass --format {'|'.join(_FORMATS)}")
    return _SUFFIXES.get(suffix, suffix)


def _parse_rows(text: str | None, count: int) -> list[int] | None:
    if text is None:
        return None
    rows: set[int] = set()
    for item in text.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,18})(?:-([0-9]{1,18}))?\s*", item)
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise CompileError(f"cannot read {item!r} in --rows; write a list like 0,3,8-11")
        if (last := int(match[2] or match[1])) >= count:
            raise CompileError(f"row {last} is out of range: the rows are 0 to {count - 1}")
        rows.update(range(int(match[1]), last + 1))
    return sorted(rows)


def _require_hope(graph: "Graph", rows: list[int] | None) -> None:
    """Refuse before the search what no search would make small enough."""
    from cse_compiler.ir.graph import plain_sums_of
    from cse_compiler.ir.pictures.selection import MAX_DRAWN_TERMS, beyond_any_search, rows_that_fit

    if beyond_any_search(plain_sums_of(graph), rows):
        raise _too_big(
            "far more than", rows_that_fit(plain_sums_of(graph), MAX_DRAWN_TERMS // 2)
        )  # pairs double the edges


def _too_big(size: str, fitting: range) -> CompileError:
    from cse_compiler.ir.pictures.selection import MAX_DRAWN_TERMS

    fewer = f"choose fewer rows, as with --rows 0-{fitting[-1]}, or " if fitting else ""
    return CompileError(
        f"the graph is too big to draw ({size} the limit of {MAX_DRAWN_TERMS:,} edges); {fewer}write text, "
        "DOT or GraphML"
    )


def _require_drawable(graph: "Graph", rows: list[int] | None) -> None:
    from cse_compiler.ir.graph import plain_sums_of
    from cse_compiler.ir.pictures.selection import MAX_DRAWN_TERMS, rows_that_fit, terms_for

    if (terms := terms_for(plain_sums_of(graph), rows or range(graph.shape[0]))) > MAX_DRAWN_TERMS:
        raise _too_big(f"{terms:,} edges, over", rows_that_fit(plain_sums_of(graph)))


def _render(kind: str, graph: "Graph", rows: list[int] | None, title: str) -> str | bytes:
    from cse_compiler.ir.graph import digraph_of, plain_sums_of
    from cse_compiler.ir.pictures import formats as pictures
    from cse_compiler.ir.pictures.selection import part_for
    from cse_compiler.ir.text import format_part

    if kind in ("svg", "png"):
        _require_drawable(graph, rows)
        return (pictures.to_svg if kind == "svg" else pictures.to_png)(
            part_for(plain_sums_of(graph), rows or range(graph.shape[0])), title
        )
    digraph = digraph_of(graph) if rows is None else part_for(plain_sums_of(graph), rows)
    if kind == "text":
        return format_part(digraph, graph.shape)
    return (pictures.to_dot if kind == "dot" else pictures.to_graphml)(digraph, title)
