"""Copies and fills of a known length, with no call to the C library."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.network.routine import Routine

_UNROLLED = 4


def copy(code: Routine, to: Pointer, source: Pointer, count: int) -> None:
    """From int8 to uint8, each entry gains 128, by a flip of its top bit."""

    def read(offset: Value | int, size: int) -> Any:
        piece = code.builder.load(
            (source.view(np.uint8) + offset).raw, typ=_piece(size), align=_align(to, size)
        )
        return piece if to.dtype == source.dtype else code.builder.xor(piece, _constant(code, b"\x80" * size))

    _write(code, to, count, read)


def fill(code: Routine, to: Pointer, number: float, count: int) -> None:
    item = np.array(number, to.dtype.newbyteorder(">" if code.target.big_endian else "<")).tobytes()
    _write(code, to, count, lambda offset, size: _constant(code, item * (size // len(item))))


def _constant(code: Routine, content: bytes) -> Any:
    number = int.from_bytes(content, "big" if code.target.big_endian else "little")
    return ir.Constant(_piece(len(content)), list(content) if len(content) > 8 else number)


def _write(code: Routine, to: Pointer, count: int, read: Callable[[Value | int, int], Any]) -> None:
    """In the widest pieces that fit. The last one overlaps the one before."""
    total, target = count * to.dtype.itemsize, code.target
    is_strict = not target.loads_unaligned
    size = to.dtype.itemsize if is_strict else min(target.vector_bytes or 4, 1 << total.bit_length() - 1)

    def move(offset: Value | int) -> None:
        code.builder.store(read(offset, size), (to.view(np.uint8) + offset).raw, align=_align(to, size))

    stride = _UNROLLED * size
    looped = total - total % stride if total > 2 * stride else 0
    if looped:
        with code.loop(0, looped, stride) as start:
            for offset in range(0, stride, size):
                move(start + offset)
    for offset in range(looped, total, size):
        move(min(offset, total - size))


def _piece(size: int) -> Any:
    return ir.IntType(8 * size) if size <= 8 else ir.VectorType(ir.IntType(8), size)


def _align(tensor: Pointer, size: int) -> int:
    return min(size, tensor.dtype.itemsize)
