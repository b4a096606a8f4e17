from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

import cse_compiler as cc
from cse_compiler.base.files import write_atomically
from cse_compiler.cli.common import options
from cse_compiler.cli.common.facts import step_labels
from cse_compiler.cli.common.help import verb
from cse_compiler.cli.common.model_flag import takes_model
from cse_compiler.cli.common.printing import report

if TYPE_CHECKING:
    from cse_compiler.cli.common.source import Source


@verb("opt", "opt weights.csv --passes best --verify -o graph.cseg", "opt net.tflite --model")
@options.matrix_file
@options.passes("fast")
@options.seed
@options.output("Write the graph as text; '-' for stdout.")
@options.watch
@options.as_json
@takes_model()
def opt(source: "Source", passes: str | None, output: str | None, as_json: bool, **words: Any) -> None:
    """Run passes on a matrix or a network, and count the adders.

    A network goes through its own passes first, and then each layer through --passes. Other commands take a
    matrix's graph from -o in place of the matrix, but do not read a network's text.
    """
    steps: list[dict[str, Any]] = []

    def record(name: str, after: Any, seconds: float | None) -> None:
        counts = _model_counts(after) if source.is_network else asdict(after.stats())
        steps.append({"pass": name, **counts, "seconds": seconds})

    given, passes = source.graph(passes, "fast")
    record("input", given, None)
    facts: dict[str, Any] = {"steps": steps}
    if source.is_network:
        result = _optimize_model(given, after_each=record, **words)
        facts["layers"] = _layer_rows(result, passes, words, as_json)
    else:
        result = cc.optimize(given, passes, after_each=record, **words)
        if as_json:
            facts = {"shape": result.shape, **asdict(result.stats()), **facts}
    text = "" if not output else f"{result}\n" if source.is_network else result.to_text()
    if output and output != "-":
        write_atomically(output, text)
    if output == "-" and as_json:
        facts["model" if source.is_network else "graph"] = text
    report(facts, as_json, err=output == "-")
    if output == "-" and not as_json:
        click.echo(text, nl=False)


def _optimize_model(model: "cc.Model", seed: int, **watch: Any) -> Any:
    from cse_compiler.passes.manager import Watch
    from cse_compiler.passes.model.pipeline import optimize_model

    return optimize_model(model, seed, Watch(**watch))


def _model_counts(model: "cc.Model") -> dict[str, int]:
    weights = [matrix.nnz for matrix in _matrices(model).values()]
    return {"tensors": len(model.nx), "layers": len(weights), "weights": sum(weights)}


def _layer_rows(model: "cc.Model", passes: str, words: dict[str, Any], as_json: bool) -> list[dict[str, Any]]:
    """Each layer's adders before and after `passes`."""
    rows, labels = [], step_labels(model, as_json)
    for name, matrix in _matrices(model).items():
        plain = cc.lower(matrix)
        shared = cc.optimize(plain, passes, **words)
        adders = {"plain_adders": plain.stats().adders, "adders": shared.stats().adders}
        rows.append({**labels[name], **({"shape": matrix.shape} if as_json else {}), **adders})
    return rows


def _matrices(model: "cc.Model") -> dict[str, Any]:
    return {name: model.step(name).matrix for name in model.order() if model.step(name).op == "layer"}
