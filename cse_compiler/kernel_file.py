"""Pickles of release 0.1.0 look for `from_bytes` here."""

from cse_compiler.compiler.kernel import from_bytes

__all__ = ["from_bytes"]
