"""The 16-bit Thumb instructions, which every Arm core with Thumb runs."""

from collections.abc import Sequence

from cse_compiler.backends.codegen.encoders.base import Area, Encoder, wrapped
from cse_compiler.base.arrays import DType

_BASES = {Area.X: 12, Area.TOTALS: 14, Area.SAVED: 8}
_LOADS = {1: 0x7800, 2: 0x8800, 4: 0x6800}
_SIGN_EXTENSIONS = {1: 0xB240, 2: 0xB200}
_MOST_SP_STEP = 127  # words


class Thumb(Encoder):
    """High registers hold the areas' addresses. r0 is the operand, and between sweeps the pointer."""

    registers = range(1, 8)
    operand = 0
    most_slots = 128

    def __init__(self, has_sign_extension: bool = True) -> None:
        super().__init__()
        self._has_sign_extension = has_sign_extension

    def enter(self, slots: int) -> None:
        self._slots = slots + slots % 2
        self.stack_bytes = 24 + 4 * self._slots
        self._points_at: tuple[Area, int] | None = None  # r0, in bytes
        self._bases_at = dict.fromkeys(_BASES, 0)
        self._move(3, 8)
        self._put(0xB5F8, 7)  # push {r3-r7, lr}
        for area, base in _BASES.items():
            self._move(base, area)
        self._move_stack(0xB080)

    def leave(self) -> None:
        self._move_stack(0xB000)
        self._put(0xBC08, 2)  # pop {r3}
        self._move(8, 3)
        self._put(0xBDF0, 8)  # pop {r4-r7, pc}

    def load(self, register: int, area: Area, offset: int, dtype: DType) -> None:
        size = dtype.itemsize
        self._put(_LOADS[size] | self._reach(area, offset, size) << 6 | register, 2)
        if dtype.kind == "i" and size < 4:
            self._extend_sign(register, size)

    def store(self, register: int, area: Area, offset: int) -> None:
        self._put(0x6000 | self._reach(area, offset, 4) << 6 | register, 2)

    def load_slot(self, register: int, slot: int) -> None:
        if register == 0:
            self._points_at = None
        self._put(0x9800 | register << 8 | slot, 2)

    def store_slot(self, register: int, slot: int) -> None:
        self._put(0x9000 | register << 8 | slot, 2)

    def constant(self, register: int, number: int) -> None:
        number = wrapped(number, 32)
        if number < 0 and number != -(1 << 31):
            self.constant(register, -number)
            self._put(0x4240 | register << 3 | register)  # negs
        elif 0 <= number < 256:
            self._put(0x2000 | register << 8 | number)
        else:
            number = abs(number)
            bits = max((number & -number).bit_length() - 1, min(8, number.bit_length() - 8))
            self.constant(register, number >> bits)
            self._shift(register, register, bits)
            if low := number % (1 << bits):
                self._put(0x3000 | register << 8 | low)

    def add(self, result: int, first: int, second: int, subtract: bool = False) -> None:
        self._put((0x1A00 if subtract else 0x1800) | second << 6 | first << 3 | result)

    def multiply(self, result: int, source: int, factor: int) -> None:
        factor = wrapped(factor, 32)
        if factor == -1:
            self._put(0x4240 | source << 3 | result)
        elif factor > 0 and factor.bit_count() == 1:
            self._shift(result, source, factor.bit_length() - 1)
        else:
            self.constant(result, factor)
            self._put(0x4340 | source << 3 | result)

    def load_totals(self, registers: Sequence[int], first: int, dtype: DType) -> None:
        self._point(Area.TOTALS, 4 * first)
        self._move(_BASES[Area.TOTALS], 0)
        self._bases_at[Area.TOTALS] = 4 * first
        self._transfer(0xC800, registers, first)

    def store_totals(self, registers: Sequence[int], first: int) -> None:
        self._point(Area.TOTALS, 4 * first)
        self._transfer(0xC000, registers, first)

    def _extend_sign(self, register: int, size: int) -> None:
        if self._has_sign_extension:
            self._put(_SIGN_EXTENSIONS[size] | register << 3 | register)
        else:
            self._shift(register, register, bits := 32 - 8 * size)
            self._put(0x1000 | bits << 6 | register << 3 | register)  # asrs

    def _transfer(self, opcode: int, registers: Sequence[int], first: int) -> None:
        self._put(opcode | sum(1 << register for register in registers), 1 + len(registers))
        self._points_at = Area.TOTALS, 4 * (first + len(registers))

    def _reach(self, area: Area, offset: int, size: int) -> int:
        """Point r0 at most 31 elements before this one, and return how many."""
        if self._points_at and self._points_at[0] == area:
            ahead = offset - self._points_at[1] // size
            if 0 <= ahead < 32:
                return ahead
        self._point(area, (offset - offset % 32) * size)
        return offset % 32

    def _point(self, area: Area, at: int) -> None:
        if self._points_at == (area, at):
            return
        self._points_at = area, at
        if distance := at - self._bases_at[area]:
            self.constant(0, distance)
            self._put(0x4400 | _BASES[area] << 3)  # add r0, base
        else:
            self._move(0, _BASES[area])

    def _shift(self, result: int, source: int, bits: int) -> None:
        self._put(bits << 6 | source << 3 | result)

    def _move(self, result: int, source: int) -> None:
        self._put(0x4600 | (result & 8) << 4 | source << 3 | result & 7)

    def _move_stack(self, opcode: int) -> None:
        for done in range(0, self._slots, _MOST_SP_STEP):
            self._put(opcode | min(_MOST_SP_STEP, self._slots - done))

    def _put(self, instruction: int, cycles: int = 1) -> None:
        self.code += instruction.to_bytes(2, "little")
        self.cycles += cycles
