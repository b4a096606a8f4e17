"""The flag --model, which says that the file is a whole network."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any

import click

from cse_compiler.base.archives import is_saved_model
from cse_compiler.base.errors import CompileError
from cse_compiler.cli.common.help import Section, flag
from cse_compiler.cli.common.options import MATRIX_FLAGS, Decorator, refuse_flags


def takes_model(refused: Collection[str] = MATRIX_FLAGS, needing_it: Collection[str] = ()) -> Decorator:
    """The verb gets a `Source` in place of the flags about its file.

    A network takes none of the flags in `refused`, and a matrix none of those `needing_it`.
    """
    network_flags = {"output_tensor", "runtime", *needing_it}

    def decorate(verb: Callable[..., None]) -> Any:
        @flag(
            Section.NETWORK,
            "--model",
            is_flag=True,
            help="FILE is a whole network: TFLite (also as a C array), ONNX or QONNX.",
        )
        @flag(
            Section.NETWORK,
            "--output-tensor",
            metavar="NAME",
            multiple=True,
            help="A tensor to stop at, as `csec show --model` names it. Repeat it for several.",
        )
        @flag(
            Section.NETWORK,
            "--runtime",
            metavar="NAME",
            help="Whose rounding to equal for TFLite: litert (the default) or tflite-micro.",
        )
        @functools.wraps(verb)
        def with_source(model: bool, **flags: Any) -> None:
            from cse_compiler.cli.common.source import Source

            flags["is_network"] = model or is_saved_model(flags["path"])
            source = Source(**{field.name: flags.pop(field.name) for field in dataclasses.fields(Source)})
            if source.is_network:
                refuse_flags(refused, "--model")
            else:
                refuse_flags(network_flags, "a matrix; it needs --model")
            verb(source, **flags)

        marks = dict.fromkeys(refused, "matrices") | dict.fromkeys(["model", *network_flags], "networks")
        vars(with_source)["only_for"] = marks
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
