"""The flag --model, which hands a verb over to its namesake in networks/."""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import Any

import click

from cse_compiler.base.errors import CompileError


def takes_model(verb: Callable[..., None]) -> Any:
    """The flags that the namesake has no parameter for are refused."""

    @click.option("--model", is_flag=True, help="The file is a whole network: TFLite, ONNX or QONNX.")
    @click.option("--output-tensor", metavar="NAME", help="With --model, the tensor to stop at.")
    @functools.wraps(verb)
    def either(model: bool, output_tensor: str | None, **flags: Any) -> None:
        if not model and not flags["path"].endswith(".csem"):
            if output_tensor is not None:
                raise CompileError("--output-tensor needs --model")
            verb(**flags)
            return
        main = importlib.import_module(f"{__package__}.networks.{verb.__name__.rstrip('_')}").main
        taken = inspect.signature(main).parameters
        refuse_flags(flags.keys() - taken.keys(), "--model")
        main(output_tensor=output_tensor, **{name: flags[name] for name in flags.keys() & taken.keys()})

    return either


def refuse_flags(names: set[str], subject: str) -> None:
    context = click.get_current_context()
    for flag in context.command.params:
        if (
            flag.name in names
            and context.get_parameter_source(flag.name) == click.core.ParameterSource.COMMANDLINE
        ):
            raise CompileError(f"{flag.opts[-1]} does not apply to {subject}")


def _refuse_model(context: click.Context, parameter: click.Parameter, given: bool) -> None:
    if given:
        raise CompileError(
            f"`csec {context.info_name}` does not take --model; run, compile, opt, show, bench and gem5 do"
        )


takes_no_model = click.option(
    "--model", is_flag=True, hidden=True, is_eager=True, expose_value=False, callback=_refuse_model
)
