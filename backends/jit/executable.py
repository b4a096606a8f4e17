"""The machine code and constants of a kernel's programs, and the callable that they make."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cse_compiler.backends.codegen.program import TILE, Program
from cse_compiler.backends.jit.copies import copy_routines
from cse_compiler.backends.jit.descriptor import VECTORS_PER_TRANSPOSE, Field, PartField, RouteField
from cse_compiler.backends.jit.entry import EntryEmitter, bind_entry
from cse_compiler.backends.jit.loader import LoadedCode
from cse_compiler.backends.jit.range_check import range_check
from cse_compiler.backends.jit.routes import Pace, Routes
from cse_compiler.backends.jit.sample_entry import SampleEntryEmitter, SampleInterface
from cse_compiler.backends.jit.workers import team_routine
from cse_compiler.backends.job import Job
from cse_compiler.base.arrays import Array, round_up

CYCLES_PER_THREAD = 15_000  # a task this long repays handing it to another thread
_LONG_CALL = 5_000  # cycles that repay releasing the GIL


@dataclass(frozen=True, eq=False)
class Binary:
    llvm_ir: str
    object_code: bytes
    data: memoryview
    rows: int
    lanes: int
    vectors: int
    scratch_bytes: int
    executed_adders: int

    @classmethod
    def of(cls, program: Program, rows: int) -> "Binary":
        text = str(program.module)
        object_code = program.job.target.generate(text, "object", jit=True)
        data = aligned_bytes(program.data).data
        program.data = bytearray()  # a program is full of cycles, and would hold its copy until a collection
        return cls(
            text,
            object_code,
            data,
            rows,
            program.lanes,
            program.vectors,
            program.scratch_bytes,
            program.executed_adders,
        )

    @property
    def width(self) -> int:
        """The vectors of a full tile."""
        return self.vectors or self.lanes


@dataclass(frozen=True)
class Runner:
    """One program: for all rows, or in parts that threads share."""

    parts: tuple[Binary, ...]
    pace: Pace


class Executable:
    """`entry` is valid for as long as this object lives."""

    def __init__(
        self,
        runners: Sequence[Runner],
        shape: tuple[int, int],
        job: Job,
        threads: int = 1,
        samples: SampleInterface | None = None,
    ) -> None:
        """With `samples`, it takes them along the first axis, as networks do."""
        self._columns, self._scratch_bytes = shape[1], 0
        # The entry point knows types by identity, so these must be numpy's own single instances.
        self._dtypes = np.dtype(job.x_dtype.name), np.dtype(job.y_dtype.name)
        self._held: list[object] = [runners, samples]  # all that the records point to
        fields_of = [self._route_fields(runner, threads) for runner in runners]
        routes = Routes([runner.pace for runner in runners], job.batch)
        records = [
            fields_of[one.program] | {RouteField.LEAVES: one.leaves}
            for one in routes.listed + routes.remainders
        ]
        scratch = np.zeros(self._scratch_bytes + 64, np.uint8)
        check = range_check(job.x_dtype) if job.input_range else None
        fields = {
            Field.SCRATCH: self._address(scratch),
            Field.SCRATCH_BYTES: len(scratch),
            Field.SCRATCH_BUSY: 0,
            Field.FREE_GIL_FROM: next(
                (2**power for power in range(16) if routes.cycles(2**power) >= _LONG_CALL), 2**16
            ),
            Field.OUTSIDE: check.address("outside") if check else 0,
            Field.BOUNDS: self._address(np.array(job.input_range or (), job.x_dtype)),
            Field.ROUTES: self._address(
                np.array([[record[field] for field in RouteField] for record in records], np.int64)
            ),
            Field.LISTED: len(routes.listed),
            Field.PERIOD: len(routes.remainders),
            Field.TEAM: team_routine() if threads > 1 else 0,
        }
        self._held.append(check)
        words = [fields[field] for field in sorted(fields)] + self._sides(shape[0], 0, 0)[0]
        words += samples.words if samples else []
        self.entry = bind_entry(np.array(words, np.int64), SampleEntryEmitter if samples else EntryEmitter)

    def _address(self, array: Array) -> int:
        self._held.append(array)
        return int(array.ctypes.data)

    def _route_fields(self, runner: Runner, threads: int) -> dict[RouteField, int]:
        shares, records, first_row, pace = threads // len(runner.parts), [], 0, runner.pace
        for binary in runner.parts:
            self._held.append(code := LoadedCode(binary.object_code))
            packed = binary.width if binary.lanes > 1 or binary.vectors else VECTORS_PER_TRANSPOSE
            sides, size = self._sides(binary.rows, packed, round_up(binary.scratch_bytes, 64))
            fields = {
                PartField.TILE: code.address(TILE),
                PartField.DATA: self._address(aligned_bytes(binary.data)),
                PartField.LANES: binary.lanes,
                PartField.VECTORS: binary.vectors,
                PartField.FIRST_ROW: first_row,
                PartField.SCRATCH_AT: self._scratch_bytes,
                PartField.SHARE_BYTES: size,
            }
            records.append([fields[field] for field in sorted(fields)] + sides)
            self._scratch_bytes += shares * size
            first_row += binary.rows
        tiles = int(CYCLES_PER_THREAD * len(records) / max(1, pace.cycles(pace.width))) + 1
        return {
            RouteField.PARTS: self._address(np.array(records, np.int64)),
            RouteField.PART_COUNT: len(records),
            # Shares of single vectors would write to the same cache lines of y.
            RouteField.WIDTH: pace.width if pace.width > 1 or tiles == 1 else VECTORS_PER_TRANSPOSE,
            RouteField.LEAST_SHARE: tiles * pace.width,
            RouteField.MOST_SHARES: shares,
        }

    def _sides(self, rows: int, packed_vectors: int, size: int) -> tuple[list[int], int]:
        """The `Side` fields of x and y, whose packed tiles follow `size` bytes; and where those end."""
        words = []
        for length, dtype in zip((self._columns, rows), self._dtypes, strict=True):
            copies = copy_routines(dtype.itemsize)
            words += [
                length,
                id(dtype),
                dtype.itemsize,
                size,
                copies.address("copy"),
                copies.address("transpose"),
            ]
            size += round_up(length * packed_vectors * dtype.itemsize, 64)
        return words, size


def aligned_bytes(data: bytes | bytearray | memoryview) -> Array:
    given = np.frombuffer(data, np.uint8)
    if given.ctypes.data % 64 == 0:
        return given
    room = np.empty(len(given) + 64, np.uint8)
    placed = room[-room.ctypes.data % 64 :][: len(given)]
    placed[:] = given
    return placed
