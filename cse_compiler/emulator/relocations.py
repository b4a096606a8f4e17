"""The relocations that LLVM leaves in static Thumb and RV32 code, by their numbers in the two ELF ABIs."""

import struct

from cse_compiler.base.errors import CompileError

_ARM_ABS32, _THM_CALL, _THM_JUMP24, _THM_MOVW, _THM_MOVT = 2, 10, 30, 47, 48
_RISCV_32, _CALL, _CALL_PLT, _HI20, _LO12_I, _LO12_S = 1, 18, 19, 26, 27, 28


def relocate(machine: str, kind: int, content: bytearray, at: int, to: int, here: int) -> None:
    """Make the field at `content[at]`, whose address is `here`, refer to `to`."""
    if not (_thumb if machine == "EM_ARM" else _riscv)(kind, content, at, to, here):
        raise CompileError(f"the emulator does not know relocation {kind} of {machine}")


def _thumb(kind: int, content: bytearray, at: int, to: int, here: int) -> bool:
    """The field itself holds the addend."""
    first, second = struct.unpack_from("<HH", content, at)
    if kind == _ARM_ABS32:
        second, first = divmod((to + (second << 16 | first)) % 2**32, 2**16)
    elif kind in (_THM_MOVW, _THM_MOVT):
        addend = (first & 15) << 12 | (first & 0x400) << 1 | (second & 0x7000) >> 4 | second & 255
        half = (to + _signed(addend, 16)) >> (16 if kind == _THM_MOVT else 0)
        first = first & 0xFBF0 | half >> 12 & 15 | half >> 1 & 0x400
        second = second & 0x8F00 | half << 4 & 0x7000 | half & 255
    elif kind in (_THM_CALL, _THM_JUMP24):
        # Bits 23 and 22 of the offset are stored inverted if it is positive.
        high = second ^ (0 if first & 0x400 else 0x2800)
        addend = (first & 0x400) << 14 | (high & 0x2000) << 10 | (high & 0x800) << 11
        offset = to + _signed(addend | (first & 0x3FF) << 12 | (second & 0x7FF) << 1, 25) - here
        high = (offset >> 10 & 0x2000 | offset >> 11 & 0x800) ^ (0 if offset < 0 else 0x2800)
        first = first & 0xF800 | offset >> 14 & 0x400 | offset >> 12 & 0x3FF
        second = second & 0xD000 | high | offset >> 1 & 0x7FF
    else:
        return False
    struct.pack_into("<HH", content, at, first, second)
    return True


def _riscv(kind: int, content: bytearray, at: int, to: int, here: int) -> bool:
    if kind in (_CALL, _CALL_PLT):
        return _riscv(_HI20, content, at, to - here, 0) and _riscv(_LO12_I, content, at + 4, to - here, 0)
    (word,) = struct.unpack_from("<I", content, at)
    patched = {
        _RISCV_32: to,
        _HI20: word & 0xFFF | (to + 0x800) & ~0xFFF,
        _LO12_I: word & 0xFFFFF | to << 20,
        _LO12_S: word & 0x1FFF07F | (to & 0xFE0) << 20 | (to & 31) << 7,
    }
    struct.pack_into("<I", content, at, patched.get(kind, word) % 2**32)
    return kind in patched


def _signed(number: int, bits: int) -> int:
    return number - (number >> (bits - 1) << bits)
