from typing import Any

import click

import cse_compiler as cc
from cse_compiler.base.files import write_atomically
from cse_compiler.cli.common.facts import shortened
from cse_compiler.cli.common.printing import report
from cse_compiler.model.graph import Model
from cse_compiler.passes.manager import Watch
from cse_compiler.passes.model.pipeline import optimize_model


def main(
    path: str,
    output_tensor: str | None,
    passes: str | None,
    seed: int,
    output: str | None,
    verify: bool,
    print_after: bool,
    as_json: bool,
) -> None:
    steps: list[dict[str, Any]] = []

    def record(name: str, model: Model, seconds: float | None) -> None:
        weights = [matrix.nnz for matrix in _matrices(model).values()]
        counts = {"tensors": len(model.nx), "layers": len(weights), "weights": sum(weights)}
        steps.append({"pass": name, **counts, "seconds": seconds})

    model = cc.load_model(path, output_tensor)
    record("input", model, None)
    model, layers = optimize_model(model, seed, Watch(verify, print_after, record)), []
    for name, matrix in _matrices(model).items():
        plain = cc.lower(matrix)
        shared = cc.optimize(plain, passes or "fast", seed, verify=verify, print_after=print_after)
        adders = {"plain_adders": plain.stats().adders, "adders": shared.stats().adders}
        layers.append({"layer": name if as_json else shortened(name), "shape": matrix.shape, **adders})
    if output and output != "-":
        write_atomically(output, f"{model}\n")
    text = {"model": f"{model}\n"} if as_json and output == "-" else {}
    report({"steps": steps, "layers": layers, **text}, as_json, err=output == "-")
    if output == "-" and not as_json:
        click.echo(model)


def _matrices(model: Model) -> dict[str, Any]:
    return {name: model.step(name).matrix for name in model.order() if model.step(name).op == "layer"}
