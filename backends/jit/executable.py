"""A program's machine code and constants, and the callable that they make."""

from dataclasses import dataclass

import numpy as np

from cse_compiler.backends.codegen.program import TILE, Program
from cse_compiler.backends.jit.copies import copy_routines
from cse_compiler.backends.jit.descriptor import VECTORS_PER_TRANSPOSE, Field
from cse_compiler.backends.jit.entry import Entry, bind_entry
from cse_compiler.backends.jit.loader import LoadedCode
from cse_compiler.backends.jit.range_check import range_check
from cse_compiler.backends.job import Job
from cse_compiler.base.arrays import Array, round_up

NEVER = 2**62


@dataclass(frozen=True)
class Binary:
    llvm_ir: str
    object_code: bytes
    data: bytes | memoryview
    lanes: int
    vectors: int
    scratch_bytes: int
    executed_adders: int

    @classmethod
    def of(cls, program: Program) -> "Binary":
        text = str(program.module)
        object_code = program.job.target.generate(text, "object", jit=True)
        return cls(
            text,
            object_code,
            _aligned(program.data).data,
            program.lanes,
            program.vectors,
            program.scratch_bytes,
            program.executed_adders,
        )


class Executable:
    def __init__(self, binary: Binary, shape: tuple[int, int], job: Job) -> None:
        self._binary, self._code = binary, LoadedCode(binary.object_code)
        self._data = _aligned(binary.data)
        # The entry point knows types by identity, so these must be numpy's own single instances.
        self._sides = (shape[1], np.dtype(job.x_dtype.name)), (shape[0], np.dtype(job.y_dtype.name))
        self._bounds = np.array(job.input_range or (), job.x_dtype)
        self._range_check = range_check(job.x_dtype) if job.input_range else None
        self._scratches: list[Array] = []

    def entry(self, free_gil_from: int, decline_from: int = NEVER) -> Entry:
        """A callable with scratch of its own. It is valid for as long as this object lives."""
        binary = self._binary
        width = binary.lanes if binary.lanes > 1 else binary.vectors or VECTORS_PER_TRANSPOSE
        size, sides = round_up(binary.scratch_bytes, 64), []
        for length, dtype in self._sides:
            copies = copy_routines(dtype.itemsize)
            sides += [
                length,
                id(dtype),
                dtype.itemsize,
                size,
                copies.address("copy"),
                copies.address("transpose"),
            ]
            size += round_up(length * width * dtype.itemsize, 64)
        scratch = np.zeros(size + 64, np.uint8)
        self._scratches.append(scratch)
        fields = {
            Field.TILE: self._code.address(TILE),
            Field.DATA: self._data.ctypes.data,
            Field.LANES: binary.lanes,
            Field.VECTORS: binary.vectors,
            Field.SCRATCH: scratch.ctypes.data,
            Field.SCRATCH_BYTES: len(scratch),
            Field.SCRATCH_BUSY: 0,
            Field.FREE_GIL_FROM: free_gil_from,
            Field.DECLINE_FROM: decline_from,
            Field.OUTSIDE: self._range_check.address("outside") if self._range_check else 0,
            Field.BOUNDS: self._bounds.ctypes.data,
        }
        return bind_entry(np.array([fields[field] for field in sorted(fields)] + sides, np.int64))


def _aligned(data: bytes | bytearray | memoryview) -> Array:
    given = np.frombuffer(data, np.uint8)
    if given.ctypes.data % 64 == 0:
        return given
    room = np.empty(len(given) + 64, np.uint8)
    placed = room[-room.ctypes.data % 64 :][: len(given)]
    placed[:] = given
    return placed
