"""The flag --model, which says that the file is a whole network."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any

import click

from cse_compiler.base.archives import is_saved_model
from cse_compiler.base.errors import CompileError
from cse_compiler.cli.common.options import MATRIX_FLAGS, Decorator, refuse_flags


def takes_model(refused: Collection[str] = MATRIX_FLAGS) -> Decorator:
    """The verb gets a `Source` in place of the flags about its file. A network takes none of `refused`."""

    def decorate(verb: Callable[..., None]) -> Any:
        @click.option(
            "--model",
            is_flag=True,
            help="The file is a whole network: TFLite (also as a C array), ONNX or QONNX.",
        )
        @click.option(
            "--output-tensor",
            metavar="NAME",
            multiple=True,
            help="With --model, a tensor to stop at. Repeat it for several.",
        )
        @click.option(
            "--runtime",
            metavar="NAME",
            help="With --model, whose rounding to equal for TFLite: litert (the default) or tflite-micro.",
        )
        @functools.wraps(verb)
        def with_source(model: bool, **flags: Any) -> None:
            from cse_compiler.cli.common.source import Source

            flags["is_network"] = model or is_saved_model(flags["path"])
            source = Source(**{field.name: flags.pop(field.name) for field in dataclasses.fields(Source)})
            if source.is_network:
                refuse_flags(refused, "--model")
            elif source.output_tensor:
                raise CompileError("--output-tensor needs --model")
            elif source.runtime is not None:
                raise CompileError("--runtime needs --model")
            verb(source, **flags)

        return with_source

    return decorate


def _refuse_model(context: click.Context, parameter: click.Parameter, given: bool) -> None:
    if given:
        raise CompileError(
            f"`csec {context.info_name}` does not take --model; "
            "run, compile, opt, show, quantize, bench and gem5 do"
        )


takes_no_model = click.option(
    "--model", is_flag=True, hidden=True, is_eager=True, expose_value=False, callback=_refuse_model
)
