"""Size limits, checked before any memory or time is spent (docs/formats.md)."""

import contextlib
import ctypes
import gc
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cse_compiler.base.errors import CompileError

MAX_SIDE = 2**26
MAX_NONZEROS = 2**29
MAX_DENSE_ENTRIES = 2**28  # where zeros are stored too
MAX_THREADS = 1024

# About the least that compiling and one call take, so that little is refused which would have fitted.
_BYTES_PER_NONZERO = 48
_BYTES_PER_CODE = 2
_BYTES_PER_ROW_OR_COLUMN = 48
_NEVER_TOO_MUCH = 2**26


class Extent(NamedTuple):
    """What can be told of a matrix or a graph without converting it."""

    rows: int
    columns: int
    terms: int  # non-zeros; for a graph, the operands of all its sums
    used_columns: int


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise CompileError(f"T must have two dimensions, not shape {shape}; reshape it to (rows, columns)")
    if min(shape) < 1:
        raise CompileError(f"T must have at least one row and one column, not shape {shape}")
    if max(shape) > MAX_SIDE:
        raise CompileError(
            f"T has shape {shape}, over the limit of {MAX_SIDE:,} a side; split it into blocks"
        )


def check_count(nonzeros: int) -> None:
    if nonzeros > MAX_NONZEROS:
        raise CompileError(f"T has {nonzeros:,} non-zeros, over the limit of {MAX_NONZEROS:,}; split it")


def check_memory(rows: int, columns: int, nonzeros: int, as_codes: bool = False) -> None:
    """`as_codes` is for a matrix that is compiled without a graph."""
    entries = rows * columns * _BYTES_PER_CODE if as_codes else nonzeros * _BYTES_PER_NONZERO
    needed = entries + (rows + columns) * _BYTES_PER_ROW_OR_COLUMN
    if needed > _NEVER_TOO_MUCH and needed > (available := min(_memory_limits(), default=needed)):
        filling = "" if as_codes else f" with {nonzeros:,} non-zeros"
        raise CompileError(
            f"T is {rows:,} x {columns:,}{filling}, which needs at least "
            f"{needed / 1e9:.1f} GB of memory, and the limit here is {available / 1e9:.1f} GB; "
            "split it into blocks, or drop its empty rows and columns"
        )


def _memory_limits() -> Iterator[int]:
    """Those of the machine, the container and the process, as far as this system tells them."""
    with contextlib.suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(ValueError, OSError):
        yield int(Path("/sys/fs/cgroup/memory.max").read_text())
    with contextlib.suppress(ImportError):
        import resource

        limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        yield from (limit for limit in limits if limit != resource.RLIM_INFINITY)


def return_memory() -> None:
    """After work on a big matrix. glibc would keep the freed blocks, which are larger than the kernel."""
    gc.collect()
    with contextlib.suppress(AttributeError):
        ctypes.pythonapi.malloc_trim(0)
