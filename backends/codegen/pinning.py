"""Holds LLVM to the order and the registers that an emitter has planned.

With few registers, its scheduler and its rewriting of loops spill more than they save.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

from llvmlite import ir

from cse_compiler.backends.codegen.function import Function, Variable
from cse_compiler.backends.codegen.values import Pointer, Value

_Held = TypeVar("_Held", Value, Pointer)


def pinned(value: _Held) -> _Held:
    """The same value, in a register at this point. It takes no instruction, and is opaque to LLVM."""
    signature = ir.FunctionType(value.raw.type, [value.raw.type])
    return value.like(value.builder.asm(signature, "", "=r,0", [value.raw], side_effect=True))


@contextmanager
def stepping(code: Function, start: Pointer, end: Pointer, step: int) -> Iterator[Pointer]:
    """A loop from `start` up to `end`, which runs at least once and keeps just one pointer."""
    cursor: Variable[Pointer] = code.variable(start)
    with code.until(cursor, end):
        yield cursor.value
        cursor.value = pinned(cursor.value + step)
