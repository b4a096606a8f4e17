import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import cse_compiler as cc
from cse_compiler.base.errors import CompileError
from cse_compiler.base.files import write_atomically
from cse_compiler.cli.common import options
from cse_compiler.cli.common.help import Section, flag, verb
from cse_compiler.cli.common.model_flag import takes_model
from cse_compiler.cli.common.options import MATRIX_FLAGS, refuse_flags

if TYPE_CHECKING:
    from cse_compiler.backends.verilog.code import VerilogCode
    from cse_compiler.cli.common.source import Source

_FORMATS = ("text", "dot", "svg", "png", "graphml", "html")
_IMAGES = ("svg", "png")  # these are laid out here, which limits their size
_BUDGET_FLAGS = {"max_flash", "max_ram", "smallest"}
_SUFFIXES = {"txt": "text", "cseg": "text", "gv": "dot", "htm": "html"}


@verb(
    "show",
    "show weights.csv -o graph.svg",
    "show net.tflite --model",
    "show net.tflite --model --target cortex-m4 --max-flash 60k -o report.html",
)
@options.matrix_file
@options.passes("fast; for the report, what suits the backend")
@options.seed
@options.output("Write here; the suffix gives the format. Default: stdout.")
@flag(
    Section.OUTPUT, "--format", "kind", type=click.Choice(_FORMATS), help="Default: by the suffix, or text."
)
@flag(Section.OUTPUT, "--rows", metavar="LIST", help="Only what feeds these rows, as in 0,3,8-11.")
@options.dtype
@options.input_range
@options.backend
@options.target
@options.batch
@options.budget
@options.smallest
@flag(
    Section.VERILOG,
    "--pipeline",
    type=click.IntRange(0),
    metavar="N",
    help="Show the Verilog's adders, with registers after every N levels; 0 for none.",
)
@takes_model(refused={*MATRIX_FLAGS, "rows", "batch", "pipeline"})
def show(
    source: "Source",
    output: str | None,
    kind: str | None,
    rows: str | None,
    pipeline: int | None,
    **words: Any,
) -> None:
    """Show an adder graph or a network, or write a report.

    A matrix's graph shows as text or a picture, and a network as text. The report, in HTML, follows one
    compilation of either, and takes the flags of `csec compile` for it.
    """
    kind = kind or _format_of(output)
    content: str | bytes
    if kind != "html":
        refuse_flags(_BUDGET_FLAGS, f"{kind}; only the HTML report follows a compilation")
    if pipeline is not None:
        content = _hardware(source, kind, rows, pipeline, words)
    elif kind == "html":
        content = _report(source, rows, words).encode()
    elif source.is_network:
        if kind != "text":
            raise CompileError(
                f"a network shows as text or html, not {kind}; --tensor without --model draws a layer"
            )
        refuse_flags({"passes", "backend", "target", "input_range"}, "a network's text")
        content = f"{source.load()}\n"
    else:
        content = _adder_graph(source, kind, rows, words["passes"], words["seed"])
    if output and output != "-":
        write_atomically(output, content)
    else:
        click.echo(content, nl=False)


def _adder_graph(source: "Source", kind: str, rows: str | None, passes: str | None, seed: int) -> str | bytes:
    from cse_compiler.ir.graph import digraph_of, plain_sums_of
    from cse_compiler.ir.pictures import selection
    from cse_compiler.ir.text import format_part

    graph, passes = source.graph(passes, "fast")
    chosen, most = _parse_rows(rows, graph.shape[0]), selection.MAX_DRAWN_TERMS
    # Refuse before the search what no search would make small enough. Pairs double the edges.
    if kind in _IMAGES and passes != "none" and selection.beyond_any_search(plain_sums_of(graph), chosen):
        raise _too_big("far more than", selection.rows_that_fit(plain_sums_of(graph), most // 2))
    graph = cc.optimize(graph, passes, seed)
    if kind in _IMAGES:
        sums, drawn = plain_sums_of(graph), chosen or range(graph.shape[0])
        if (terms := selection.terms_for(sums, drawn)) > most:
            raise _too_big(f"{terms:,} edges, over", selection.rows_that_fit(sums))
        return _picture(kind, selection.part_for(sums, drawn), source.title)
    part = digraph_of(graph) if chosen is None else selection.part_for(plain_sums_of(graph), chosen)
    return format_part(part, graph.shape) if kind == "text" else _picture(kind, part, source.title)


def _report(source: "Source", rows: str | None, words: dict[str, Any]) -> str:
    from cse_compiler.ir.graph import as_graph
    from cse_compiler.report.compiled_matrix import describe
    from cse_compiler.report.compiled_network import describe_network
    from cse_compiler.report.page import page

    loaded = source.load()
    if source.is_network:
        from cse_compiler.quantization.outlook import outlook

        code, gains = cc.emit(loaded, **words), outlook(loaded, **words)
        return page(describe_network(source.title, code, gains._asdict()), is_network=True)
    chosen = _parse_rows(rows, loaded.shape[0])
    steps: list[tuple[str, cc.Graph]] = []
    code = cc.emit(loaded, after_each=lambda name, graph, _: steps.append((name, graph)), **words)
    return page(describe(source.title, [("input", as_graph(loaded)), *steps], code, chosen))


def _hardware(
    source: "Source", kind: str, rows: str | None, pipeline: int, words: dict[str, Any]
) -> str | bytes:
    from cse_compiler.ir.pictures.selection import MAX_DRAWN_TERMS
    from cse_compiler.ir.pictures.stages import staged_graph

    refuse_flags({"backend", "target", "batch"}, "--pipeline")
    if kind == "html":
        raise CompileError("--pipeline shows as text, dot, svg, png or graphml, not as the report")
    if kind == "text":
        refuse_flags({"rows"}, "the text of --pipeline, which is the whole module")
    loaded = source.load()
    chosen = _parse_rows(rows, loaded.shape[0])
    code = _verilog(loaded, pipeline, **words)
    if kind == "text":
        return code.text
    staged = staged_graph(code.nx, chosen)
    if kind in _IMAGES and (edges := staged.number_of_edges()) > MAX_DRAWN_TERMS:
        raise _too_big(f"{edges:,} edges, over", range(len(chosen or range(code.shape[0])) > 1))
    return _picture(kind, staged, source.title)


def _picture(kind: str, digraph: object, title: str) -> str | bytes:
    from cse_compiler.ir.pictures import formats

    picture: str | bytes = getattr(formats, f"to_{kind}")(digraph, title)
    return picture


def _verilog(loaded: object, pipeline: int, target: str, **words: Any) -> "VerilogCode":
    """`emit` makes Verilog only to write it to a file."""
    from cse_compiler.backends.targets import find_target
    from cse_compiler.compiler.hardware import verilog_code
    from cse_compiler.compiler.options import Options

    return verilog_code(loaded, Options(target=find_target(target), **words), "kernel", pipeline)


def _format_of(output: str | None) -> str:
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


def _too_big(size: str, fitting: range) -> CompileError:
    from cse_compiler.ir.pictures.selection import MAX_DRAWN_TERMS

    fewer = f"choose fewer rows, as with --rows 0-{fitting[-1]}, or " if fitting else ""
    return CompileError(
        f"the graph is too big to draw ({size} the limit of {MAX_DRAWN_TERMS:,} edges); {fewer}write text, "
        "DOT or GraphML"
    )
