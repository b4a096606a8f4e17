"""The cycle model: 1 for an instruction, 2 for a load or store, 1 + registers for a multiple one, and 3 for a
taken branch. Flash has no wait states, and an instruction costs the same when its condition fails.
"""

from collections.abc import Iterator

TAKEN_BRANCH = 2  # on top of the instruction's own cycle


def thumb_cycles(code: bytes) -> Iterator[int]:
    """Of each instruction of a straight run."""
    halves = iter(memoryview(code).cast("H"))
    for first in halves:
        yield 1 + (_wide_thumb_words(first, next(halves)) if first >= 0xE800 else _narrow_thumb_words(first))


def riscv_cycles(code: bytes) -> Iterator[int]:
    halves = iter(memoryview(code).cast("H"))
    for first in halves:
        if first & 3 == 3:
            next(halves)
            yield 1 + (first & 0x5B == 0x03)  # LOAD and STORE, of integers or floats
        else:
            yield 1 + (first & 1 == 0 and first >> 13 & 3 != 0)  # the same in quadrants 0 and 2


def thumb_needs_alignment(code: bytes) -> bool:
    """Whether the instruction that `code` starts with faults at an unaligned address, even on an M4."""
    first = int.from_bytes(code[:2], "little")
    return first >> 12 in (0xB, 0xC) or first & 0xFA00 == 0xE800


def _narrow_thumb_words(first: int) -> int:
    """How many registers it moves to or from memory."""
    if 0x4800 <= first < 0xA000:
        return 1
    if first & 0xF600 == 0xB400:  # push, pop
        return (first & 0x1FF).bit_count()
    return (first & 0xFF).bit_count() if first >> 12 == 0xC else 0


def _wide_thumb_words(first: int, second: int) -> int:
    if first & 0xFE00 == 0xF800:
        return 1
    if first & 0xFE40 == 0xE800:  # ldm, stm
        return second.bit_count()
    if first & 0xFE40 == 0xE840:  # ldrd and strd, or else a table branch or an exclusive access
        return 2 if first & 0x120 else 1
    if first & 0xFE00 == 0xEC00 and first & 0x1A0:  # vldr and vstr, or else vldm and vstm
        return 1 + (second >> 8 & 1) if first & 0x120 == 0x100 else second & 0xFF
    return 0
