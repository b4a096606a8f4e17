"""A verb's help: its flags in sections, with a mark on those for matrices or networks alone, and examples."""

from collections.abc import Callable, Mapping, Sequence
from enum import StrEnum
from typing import Any

import click


class Section(StrEnum):
    """In the order of the help."""

    OUTPUT = "Output"
    NETWORK = "Whole networks"
    QUANTIZING = "Quantizing"
    VECTORS = "The input and its types"
    CODE = "The code"
    BUDGET = "Budget"
    VERILOG = "Verilog"
    GEM5 = "Simulation"
    PASSES = "Watching the passes"
    READING = "Reading the file"


class Flag(click.Option):
    def __init__(self, *names: Any, section: Section, **settings: Any) -> None:
        super().__init__(*names, **settings)
        self.section = section


def flag(section: Section, *names: str, **settings: Any) -> Callable[[Any], Any]:
    return click.option(*names, cls=Flag, section=section, **settings)


class _WithExamples(click.Command):
    def __init__(self, *arguments: Any, examples: Sequence[str], **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.examples = examples

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """They are not wrapped, so that each can be copied."""
        with formatter.section("Examples"):
            for example in self.examples:
                formatter.write(f"  csec {example}\n")


class Verb(_WithExamples):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        only_for: Mapping[str | None, str] = getattr(self.callback, "only_for", {})  # `takes_model` sets it
        for section in Section:
            rows = [
                (*record, only_for.get(one.name))
                for one in self.params
                if isinstance(one, Flag) and one.section == section and (record := one.get_help_record(ctx))
            ]
            marks = {mark for *_, mark in rows}
            shared = marks.pop() if len(marks) == 1 else None
            if rows:
                with formatter.section(_marked(section, shared)):
                    formatter.write_dl(
                        [(usage, text if shared else _marked(text, mark)) for usage, text, mark in rows]
                    )


class Verbs(_WithExamples, click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        """In the order of their use, and not of the alphabet."""
        return list(self.commands)


def verb(name: str, *examples: str) -> Callable[[Callable[..., None]], Verb]:
    return click.command(name, cls=Verb, examples=examples)


def _marked(text: str, only_for: str | None) -> str:
    return f"{text} [{only_for} only]" if only_for else text
