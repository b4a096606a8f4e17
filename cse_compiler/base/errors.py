"""The one error type that input can cause, and the checks that every layer shares."""

import difflib
import numbers
import shlex
from collections.abc import Iterable
from contextvars import ContextVar

# Set while `csec` runs, so that advice names its flags instead of Python's keywords.
at_command_line = ContextVar("at_command_line", default=False)


class CompileError(ValueError):
    """Bad input. The message names the cause and, where there is one, the way out."""


def advice(library: str, command: str) -> str:
    """The wording for whoever reads it: a Python caller, or a user of `csec`."""
    return command if at_command_line.get() else library


def option(keyword: str, value: object = None) -> str:
    """An option as this user writes it: dtype='int8' in Python, and --dtype int8 for `csec`."""
    flag = keyword.replace("_", "-")
    if value is None:
        return advice(f"{keyword}=", f"--{flag}")
    if isinstance(value, bool):
        return advice(f"{keyword}={value}", f"--{flag}" if value else f"--no-{flag}")
    return advice(f"{keyword}={value!r}", f"--{flag} {shlex.quote(str(value))}")


def unknown(kind: str, name: object, known: Iterable[str], most: int | None = None) -> CompileError:
    """The error for a name that is not among `known`, with the nearest match. It lists `most` of them."""
    choices = list(known)
    near = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" (did you mean {near[0]!r}?)" if near else ""
    listed, left_out = ", ".join(choices[:most]) or "nothing", len(choices) - len(choices[:most])
    rest = f", and {left_out} more" if left_out else ""
    return CompileError(f"unknown {kind} {name!r}{hint}; choose from: {listed}{rest}")


def whole_number(name: str, value: object, least: int, most: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise CompileError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise CompileError(f"{name} must be at most {most}, not {value!r}")
    return int(value)
