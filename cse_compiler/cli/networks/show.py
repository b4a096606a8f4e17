from pathlib import Path

import click

import cse_compiler as cc
from cse_compiler.base.errors import CompileError
from cse_compiler.base.files import write_atomically
from cse_compiler.cli.model_flag import refuse_flags
from cse_compiler.cli.show import format_of
from cse_compiler.report.compiled_network import describe_network
from cse_compiler.report.page import page


def main(
    path: str,
    output_tensor: str | None,
    output: str | None,
    kind: str | None,
    passes: str | None,
    backend: str,
    target: str,
    seed: int,
) -> None:
    kind = kind or format_of(output)
    if kind not in ("text", "html"):
        raise CompileError(
            f"a network shows as text or html, not {kind}; --tensor without --model draws a layer"
        )
    model = cc.load_model(path, output_tensor)
    if kind == "html":
        code = cc.emit(model, passes=passes, backend=backend, target=target, seed=seed)
        content = page(describe_network(Path(path).name, code), is_network=True)
    else:
        refuse_flags({"passes", "backend", "target"}, "a network's text")
        content = f"{model}\n"
    if output and output != "-":
        write_atomically(output, content)
    else:
        click.echo(content, nl=False)
