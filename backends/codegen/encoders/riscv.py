"""RV32 instructions, compressed where the core and the operands allow."""

from cse_compiler.backends.codegen.encoders.base import Area, Encoder, wrapped
from cse_compiler.base.arrays import DType, round_up

_POINTER, _STACK, _FIRST_ARGUMENT = 1, 2, 10
_CALLEE_SAVED = (1, 8, 9, *range(18, 28))
_SHORT = range(8, 16)  # the registers that c.sub takes
_ADDRESSES = Area.X, Area.TOTALS, Area.SAVED


class RiscV(Encoder):
    """The frame holds the slots, the areas' addresses and the caller's registers. ra is the pointer."""

    operand = 15
    most_slots = 128

    def __init__(self, compressed: bool, multiplies: bool, many: bool) -> None:
        super().__init__()
        self._compressed, self._multiplies = compressed, multiplies
        self.registers = [*range(8, 15), 5, 6, 7, *(range(16, 32) if many else ())]
        self._kept = [register for register in _CALLEE_SAVED if register in (_POINTER, *self.registers)]

    def enter(self, slots: int) -> None:
        self._slots = slots
        self._points_at: tuple[Area, int] | None = None
        framed = [_FIRST_ARGUMENT + area for area in _ADDRESSES] + self._kept
        self.stack_bytes = round_up(4 * (slots + len(framed)), 16)
        self._immediate(0, _STACK, _STACK, -self.stack_bytes)
        for slot, register in enumerate(framed, slots):
            self.store_slot(register, slot)

    def leave(self) -> None:
        for slot, register in enumerate(self._kept, self._slots + len(_ADDRESSES)):
            self.load_slot(register, slot)
        self._immediate(0, _STACK, _STACK, self.stack_bytes)
        self._put(0x00008067, 3)  # ret

    def load(self, register: int, area: Area, offset: int, dtype: DType) -> None:
        size = dtype.itemsize
        width = size // 2 + (4 if dtype.kind != "i" and size < 4 else 0)
        self._load(register, _POINTER, self._reach(area, offset * size, register), width)

    def store(self, register: int, area: Area, offset: int) -> None:
        self._store(register, _POINTER, self._reach(area, 4 * offset, self.operand))

    def load_slot(self, register: int, slot: int) -> None:
        if self._compressed and slot < 64:
            self._put(0x4002 | (slot & 8) << 9 | register << 7 | (slot & 7) << 4 | slot >> 4 << 2, 2)
        else:
            self._load(register, _STACK, 4 * slot, 2)

    def store_slot(self, register: int, slot: int) -> None:
        if self._compressed and slot < 64:
            self._put(0xC002 | (slot & 15) << 9 | slot >> 4 << 7 | register << 2, 2)
        else:
            self._store(register, _STACK, 4 * slot)

    def constant(self, register: int, number: int) -> None:
        low = wrapped(number, 12)
        if high := (number - low) % (1 << 32):
            self._put(high | register << 7 | 0x37)  # lui
        if low or not high:
            self._immediate(0, register, register if high else 0, low)

    def add(self, result: int, first: int, second: int, subtract: bool = False) -> None:
        in_place = self._compressed and result == first
        if in_place and not subtract:
            self._put(0x9002 | result << 7 | second << 2)
        elif in_place and result in _SHORT and second in _SHORT:
            self._put(0x8C01 | (result - 8) << 7 | (second - 8) << 2)
        else:
            self._operation(0x20 * subtract, result, first, second)

    def multiply(self, result: int, source: int, factor: int) -> None:
        factor = wrapped(factor, 32)
        digits = _signed_digits(factor)
        if not digits:
            self.constant(result, 0)
        elif self._multiplies and factor != -1 and (factor < 0 or len(digits) > 1):
            self.constant(result, factor)
            self._operation(1, result, result, source)
        else:
            self._shift_and_add(result, source, digits)

    def _shift_and_add(self, result: int, source: int, digits: list[tuple[int, bool]]) -> None:
        """Horner's rule, from the highest digit down."""
        (position, negative), held = digits[-1], source
        if negative:
            self.add(result, 0, source, subtract=True)
            held = result
        for lower, negative in reversed(digits[:-1]):
            self._immediate(1, result, held, position - lower)
            self.add(result, result, source, negative)
            position, held = lower, result
        if position or held != result:
            self._immediate(1, result, held, position)

    def _reach(self, area: Area, at: int, spare: int) -> int:
        """Point ra near this byte, and return the rest of the way."""
        rest = wrapped(at, 12)
        if self._points_at != (area, at - rest):
            self._points_at = area, at - rest
            self.load_slot(_POINTER, self._slots + area)
            if at != rest:
                self.constant(spare, at - rest)
                self.add(_POINTER, _POINTER, spare)
        return rest

    def _load(self, register: int, base: int, at: int, width: int) -> None:
        self._put((at & 0xFFF) << 20 | base << 15 | width << 12 | register << 7 | 0x03, 2)

    def _store(self, register: int, base: int, at: int) -> None:
        self._put((at & 0xFE0) << 20 | register << 20 | base << 15 | (at & 31) << 7 | 0x2023, 2)

    def _immediate(self, function: int, result: int, source: int, number: int) -> None:
        """Function 0 is addi, and 1 is slli."""
        self._put((number & 0xFFF) << 20 | source << 15 | function << 12 | result << 7 | 0x13)

    def _operation(self, function: int, result: int, first: int, second: int) -> None:
        """Function 0 is add, 1 is mul, and 0x20 is sub."""
        self._put(function << 25 | second << 20 | first << 15 | result << 7 | 0x33)

    def _put(self, instruction: int, cycles: int = 1) -> None:
        self.code += instruction.to_bytes(4 if instruction & 3 == 3 else 2, "little")
        self.cycles += cycles


def _signed_digits(number: int) -> list[tuple[int, bool]]:
    """The fewest powers of two that make the number, lowest first, and whether each is subtracted."""
    digits, position = [], 0
    while number:
        if number & 1:
            digit = 2 - (number & 3)
            digits.append((position, digit < 0))
            number -= digit
        number, position = number >> 1, position + 1
    return digits
