"""Parses pipeline strings such as "shift-add,refine{effort=2,cancel=true}"."""

import dataclasses
import re

from cse_compiler.base.errors import CompileError, unknown
from cse_compiler.passes.base import PRESETS, Pass, find_pass

_STEP = re.compile(r"\s*([\w-]+)\s*(?:\{([^{}]*)\}\s*)?(,(?!\s*\Z)|\Z)")


def parse_pipeline(text: str) -> list[Pass]:
    """Presets may stand anywhere; their options go to their last pass."""
    if not isinstance(text, str):
        raise CompileError(f"passes must be a string such as 'fast' or 'top-down,refine', not {text!r}")
    passes: list[Pass] = []
    at = 0
    while text[at:].strip():
        if not (step := _STEP.match(text, at)):
            raise CompileError(
                f"cannot read the pipeline at {text[at:]!r}; write name,name{{option=value,...}}"
            )
        name, options, at = step[1], step[2] or "", step.end()
        found = parse_pipeline(PRESETS[name]) if name in PRESETS else [find_pass(name)()]
        if options.strip():
            if not found:
                raise CompileError(f"{name!r} takes no options")
            found[-1] = _with_options(found[-1], options)
        passes += found
    return passes


def _with_options(step: Pass, text: str) -> Pass:
    defaults = {field.name.replace("_", "-"): field.default for field in dataclasses.fields(step)}
    chosen = {}
    for item in re.sub(r"\s*=\s*", "=", text).replace(",", " ").split():
        key, equals, value = item.partition("=")
        key = key.replace("_", "-")
        if key not in defaults:
            raise unknown(f"{step.name} option", key, defaults)
        if key in chosen:
            raise CompileError(f"{step.name}: option {key} is given twice")
        chosen[key] = _convert(f"{step.name}: {key}", value if equals else "true", defaults[key])
    return dataclasses.replace(step, **{key.replace("-", "_"): value for key, value in chosen.items()})


def _convert(label: str, text: str, default: object) -> object:
    if isinstance(default, bool):
        if text.lower() not in ("true", "false", "1", "0"):
            raise CompileError(f"{label} must be true or false, not {text!r}")
        return text.lower() in ("true", "1")
    if isinstance(default, int | float):
        try:
            return type(default)(text)
        except ValueError:
            kind = "a whole number" if isinstance(default, int) else "a number"
            raise CompileError(f"{label} must be {kind}, not {text!r}") from None
    return text
