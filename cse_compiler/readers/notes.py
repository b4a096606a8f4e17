"""Warnings about how a file was read."""

import sys
import warnings


def note(message: str) -> None:
    """Blames the line that asked for the file, however deep the reader is."""
    level = 2
    while sys._getframe(level - 1).f_globals.get("__name__", "").startswith("cse_compiler.readers"):
        level += 1
    warnings.warn(message, stacklevel=level)
