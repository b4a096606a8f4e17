"""The types of path arguments. Through them, every verb keeps its inputs and refuses clashing outputs."""

from typing import Any

import click

from cse_compiler.base.files import protecting, require_distinct


class _Input(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "path"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if ctx is not None:
            ctx.find_root().with_resource(protecting(value))
        return value


class _Output(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "path"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if ctx is not None and value:
            outputs = ctx.meta.setdefault("outputs", {})
            outputs[param] = value
            require_distinct(list(outputs.values()))
        return value


INPUT, OUTPUT = _Input(), _Output()
