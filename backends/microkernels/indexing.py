"""What it takes a core without vectors to add a value that an index in its constants names.

`table` and `loop` do little else there. Cycles are the emulator's on microcontrollers, and gem5's on x86.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.values import Pointer
from cse_compiler.backends.codegen.words import pinned
from cse_compiler.backends.job import Job


@dataclass(frozen=True, kw_only=True)
class Indexing:
    fetch: float  # cycles to load an index, load the value and add it
    fetch_bytes: int  # of code for that
    totals: int  # that stay in registers meanwhile
    step: float = 1  # cycles of an instruction that touches no memory
    access: float = 2  # of a load or store
    turn: float = 4  # of closing a loop
    instruction_bytes: float = 3
    building_extra: float = 0  # cycles a table: its spills, less what stores of several words save
    product: float = 3  # to load a weight and multiply by it
    longest_step: int = 2**31  # that a pointer takes without a register for the constant
    scales_index: bool = False  # for free; elsewhere an index is better stored as a byte offset
    widens: bool = True  # adding a 16-bit value from memory costs no more than a whole one
    unpacks: bool = False  # a word of four indices is quicker to take apart than four loads are
    index_reach: int = 2048  # indices that one pointer reaches with immediate offsets
    store_reach: int = 2048  # the same, in bytes of whole words
    value_reach: int = 0  # bytes that an immediate offset can add to an indexed load


_THUMB_1 = Indexing(
    fetch=5,
    fetch_bytes=6,
    totals=4,
    instruction_bytes=2,
    index_reach=32,
    store_reach=128,
    building_extra=40,
    product=8,
    longest_step=255,
)
_THUMB_2 = Indexing(
    fetch=5, fetch_bytes=11, totals=8, building_extra=-55, product=1.5, scales_index=True, unpacks=True
)
_RISC_V = Indexing(fetch=6, fetch_bytes=12, totals=4, turn=3, building_extra=15, value_reach=2048)
_X86 = Indexing(
    fetch=4.9,
    fetch_bytes=9,
    totals=8,
    step=1.3,
    access=2.4,
    turn=3,
    instruction_bytes=4.5,
    scales_index=True,
    widens=False,
    index_reach=128,
)


def indexing_of(job: Job) -> Indexing | None:
    """None for vectors, floats, sums wider than a register, and cores that we have no figures for."""
    target = job.target
    if target.vector_bytes or job.is_float or not 4 <= job.sum_dtype.itemsize <= target.pointer_bytes:
        return None
    if core := target.core:
        return _THUMB_1 if core.is_thumb1 else _THUMB_2 if core.is_arm else _RISC_V
    return _X86 if target.architecture == "x86_64" else None


@contextmanager
def stepping(code: Function, start: Pointer, end: Pointer, step: int) -> Iterator[Pointer]:
    """A loop from `start` up to `end`, which runs at least once and keeps just one pointer."""
    cursor = code.variable(start)
    with code.until(cursor, end):
        yield cursor.value
        cursor.value = pinned(cursor.value + step)
