"""What every encoder can do, and how its bytes become a function of an LLVM module."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

from llvmlite import ir

from cse_compiler.backends.codegen.values import POINTER
from cse_compiler.base.arrays import DType


class Area(IntEnum):
    """The pointers that an encoded function takes, in order."""

    X = 0
    TOTALS = 1
    SAVED = 2
    SLOTS = 3  # only where the slots are not on the stack


class Encoder(ABC):
    """Builds one leaf function. Arithmetic wraps, and offsets count elements.

    Slots are the words that are cheapest to reach. `operand` is one register more than `registers`, which
    holds its value only until the next access to an Area.
    """

    registers: Sequence[int]
    operand: int
    most_slots: int
    slots_on_stack = True
    convention = ""
    word = 4

    def __init__(self) -> None:
        self.code = bytearray()
        self.cycles = 0.0  # modelled, of the code so far
        self.stack_bytes = 0

    @abstractmethod
    def enter(self, slots: int) -> None: ...

    @abstractmethod
    def leave(self) -> None: ...

    @abstractmethod
    def load(self, register: int, area: Area, offset: int, dtype: DType) -> None: ...

    @abstractmethod
    def store(self, register: int, area: Area, offset: int) -> None: ...

    @abstractmethod
    def load_slot(self, register: int, slot: int) -> None: ...

    @abstractmethod
    def store_slot(self, register: int, slot: int) -> None: ...

    @abstractmethod
    def constant(self, register: int, number: int) -> None: ...

    @abstractmethod
    def add(self, result: int, first: int, second: int, subtract: bool = False) -> None:
        """`result` may be `first`, but not `second` alone."""

    @abstractmethod
    def multiply(self, result: int, source: int, factor: int) -> None:
        """The two registers differ."""

    def add_slot(self, register: int, slot: int, subtract: bool) -> None:
        self.load_slot(self.operand, slot)
        self.add(register, register, self.operand, subtract)

    def load_totals(self, registers: Sequence[int], first: int, dtype: DType) -> None:
        """`registers` is a leading part of `self.registers`, here and in `store_totals`."""
        for offset, register in enumerate(registers, first):
            self.load(register, Area.TOTALS, offset, dtype)

    def store_totals(self, registers: Sequence[int], first: int) -> None:
        for offset, register in enumerate(registers, first):
            self.store(register, Area.TOTALS, offset)

    def function(self, module: Any, name: str) -> Any:
        function = _Encoded(module, ir.FunctionType(ir.VoidType(), [POINTER] * len(Area)), name)
        function.code, function.linkage, function.calling_convention = self.code, "internal", self.convention
        function.stack_bytes = self.stack_bytes
        for attribute in "naked", "noinline", "nounwind":
            function.attributes.add(attribute)
        ir.IRBuilder(function.append_basic_block()).unreachable()
        return function


def wrapped(number: int, bits: int) -> int:
    half = 1 << (bits - 1)
    return (number + half) % (2 * half) - half


class _Encoded(ir.Function):  # type: ignore[misc]
    """LLVM puts `prologue` data at a function's entry. Inline assembly would need the target's parser."""

    code: bytearray
    stack_bytes: int  # which LLVM cannot see

    def descr_prototype(self, buf: list[str]) -> None:
        super().descr_prototype(buf)
        data = ir.Constant(ir.ArrayType(ir.IntType(8), len(self.code)), self.code)
        buf[-1] = f"{buf[-1].rstrip()} prologue {data}\n"
