from dataclasses import asdict
from typing import Any

import click

from cse_compiler.base.files import write_atomically
from cse_compiler.cli.common import options
from cse_compiler.cli.common.printing import report
from cse_compiler.cli.model_flag import takes_model


@click.command()
@options.matrix_file
@options.passes("fast")
@options.seed
@options.output("Write the graph as text; '-' for stdout.")
@options.watch
@options.as_json
@takes_model
def opt(
    passes: str | None,
    seed: int,
    output: str | None,
    verify: bool,
    print_after: bool,
    as_json: bool,
    **source: Any,
) -> None:
    """Run passes, and report each one's cost and time."""
    from cse_compiler import Graph, optimize
    from cse_compiler.cli.common.source import Source

    steps: list[dict[str, Any]] = []

    def record(name: str, graph: Graph, seconds: float | None) -> None:
        steps.append({"pass": name, **asdict(graph.stats()), "seconds": seconds})

    graph, passes = Source(**source).graph(passes, "fast")
    record("input", graph, None)
    graph = optimize(graph, passes, seed, verify=verify, print_after=print_after, after_each=record)
    if output and output != "-":
        write_atomically(output, graph.to_text())
    if as_json:
        text = {"graph": graph.to_text()} if output == "-" else {}
        report({"shape": graph.shape, **asdict(graph.stats()), "steps": steps, **text}, as_json)
        return
    report({"steps": steps}, as_json, err=output == "-")
    if output == "-":
        click.echo(graph.to_text(), nl=False)
