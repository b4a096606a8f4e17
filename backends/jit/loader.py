"""Loads object code into this process."""

import ctypes
from typing import Any

import llvmlite.binding as llvm

from cse_compiler.backends.machine import target_machine
from cse_compiler.backends.targets import find_target


class LoadedCode:
    """The code stays mapped for as long as this object lives."""

    def __init__(self, object_code: bytes) -> None:
        machine = find_target("host").machine(jit=True)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine(machine))
        self._object_code = object_code  # LLVM keeps pointing into these bytes
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_code))
        self._engine.finalize_object()

    @classmethod
    def of(cls, module: Any) -> "LoadedCode":
        return cls(find_target("host").generate(str(module), "object", jit=True))

    def address(self, symbol: str) -> int:
        return int(self._engine.get_function_address(symbol))


def process_symbol(name: str) -> int:
    """The address of a function of CPython or of the C library."""
    return int(ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value or 0)
