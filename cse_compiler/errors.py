"""The one error type that input can cause, and the checks that every layer shares."""

import difflib
import numbers
from collections.abc import Iterable


class CompileError(ValueError):
    """Bad input. The message names the cause and, where there is one, the way out."""


def unknown(kind: str, name: object, known: Iterable[str]) -> CompileError:
    """The error for a name that is not among `known`, with the nearest match."""
    choices = list(known)
    near = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" (did you mean {near[0]!r}?)" if near else ""
    return CompileError(f"unknown {kind} {name!r}{hint}; choose from: {', '.join(choices) or 'nothing'}")


def whole_number(name: str, value: object, least: int, most: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise CompileError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise CompileError(f"{name} must be at most {most}, not {value!r}")
    return int(value)
