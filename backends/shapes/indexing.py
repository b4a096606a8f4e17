"""What it takes a core without vectors to add a value that an index in its constants names.

`table` and `loop` do little else there. Cycles are the emulator's on microcontrollers, and gem5's on x86.
"""

from dataclasses import dataclass
from typing import Protocol

from cse_compiler.backends.job import Job
from cse_compiler.ir.sum_list import SumList


@dataclass(frozen=True, kw_only=True)
class Core:
    fetch: float  # cycles to load an index, load the value and add it
    fetch_bytes: int  # of code for that
    totals: int  # that stay in registers meanwhile
    step: float = 1  # cycles of an instruction that touches no memory
    access: float = 2  # of a load or store
    turn: float = 4  # of closing a loop
    instruction_bytes: float = 3
    scales_index: bool = False  # for free; elsewhere an index is better stored as a byte offset
    widens: bool = True  # adding a 16-bit value from memory costs no more than a whole one
    unpacks: bool = False  # a word of four indices is quicker to take apart than four loads are
    index_reach: int = 2048  # indices that one pointer reaches with immediate offsets
    store_reach: int = 2048  # the same, in bytes of whole words
    value_reach: int = 0  # bytes that an immediate offset can add to an indexed load


_THUMB_1 = Core(fetch=5, fetch_bytes=6, totals=4, instruction_bytes=2, index_reach=32, store_reach=128)
_THUMB_2 = Core(fetch=5, fetch_bytes=11, totals=8, scales_index=True, unpacks=True)
_RISC_V = Core(fetch=6, fetch_bytes=12, totals=4, turn=3, value_reach=2048)
_X86 = Core(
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

FRAME_BYTES = 200  # of stack, at most, for saved registers and spills


def core_of(job: Job) -> Core | None:
    """None for vectors, floats, sums wider than a register, and cores that we have no figures for."""
    target = job.target
    if target.vector_bytes or target.big_endian or job.is_float:
        return None
    if not 4 <= job.sum_dtype.itemsize <= target.pointer_bytes:
        return None
    if target.architecture.startswith(("thumbv6m", "thumbv8m.base")):
        return _THUMB_1
    families = {"thumb": _THUMB_2, "riscv": _RISC_V, "x86_64": _X86}
    return next((core for name, core in families.items() if target.architecture.startswith(name)), None)


def batch_bytes(sum_list: SumList, job: Job) -> int:
    """The scratch in which an object for batches keeps one vector's x and y."""
    return (job.batch > 1) * (sum_list.columns * job.x_dtype.itemsize + sum_list.rows * job.y_dtype.itemsize)


class Variant(Protocol):
    @property
    def cycles(self) -> float: ...
    @property
    def flash(self) -> float: ...
    @property
    def ram(self) -> int: ...


def merit(variant: Variant, sum_list: SumList, job: Job) -> tuple[float, float]:
    """Least for the fastest variant that fits the job's budgets, or else for the one nearest to them."""
    flash = variant.flash
    pairs = (flash + _stage_bytes(sum_list.rows), job.max_flash), (variant.ram, job.max_ram)
    excess = sum(max(0, size - limit) for size, limit in pairs if limit is not None)
    return excess, flash if job.smallest else variant.cycles


def _stage_bytes(rows: int) -> int:
    """A usual output stage. Cost models are not told the real one."""
    return 400 + 4 * rows
