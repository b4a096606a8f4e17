"""Emits a graph as straight-line LLVM IR."""

from collections import Counter
from typing import Any

import numpy as np

from cse_compiler.backends.codegen.program import Program, Tile
from cse_compiler.backends.codegen.streaming import least_streamed_stride
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.unrolled.general.schedule import Term, segments
from cse_compiler.backends.microkernels.unrolled.general.tuning import (
    block_rows,
    crowds_cache,
    streams,
    tile_lanes,
)
from cse_compiler.backends.profile import Profile

_MOST_IN_A_ROW = 256  # calls, or stores of empty rows, in one function


def emit(profile: Profile, job: Job) -> Program:
    program = Program(profile.sum_list, job, tile_lanes(profile, job))
    program.streamed_stride = least_streamed_stride(profile.rows, program.lanes, job)
    _Emitter(program, profile).emit()
    return program.finish()


class _Emitter:
    def __init__(self, program: Program, profile: Profile) -> None:
        self.sum_list = sum_list = profile.sum_list
        self.program, self.block_rows = program, block_rows(profile, program.job)
        self.code, self.name = program.main, program.main.raw.name
        self.parts: list[Any] = []  # functions, in the order that they run
        self.missing = sum_list.lengths.tolist()  # terms that each sum still lacks
        self.unread = sum_list.uses.tolist() + [0] * sum_list.rows
        self.live: dict[int, Value] = {}  # by signal, within one segment
        self.saved: dict[int, int] = {}  # by signal: its scratch offset
        self.free: list[int] = []
        self.streams = program.lanes > 1 and streams(profile, program.job)
        self.streams &= not crowds_cache(profile, program.job)
        self.prefetched: set[int] = set()
        self.turn = 0

    def emit(self) -> None:
        sum_list = self.sum_list
        self._store_empty_rows()
        # LLVM's time grows faster than a function's length, and so do its spills, which fill a small stack.
        emitted, most_terms = 0, 1000 if self.program.job.target.hosted else 48
        for number, terms in enumerate(segments(sum_list, self.block_rows, most_terms)):
            if emitted and emitted + len(terms) > most_terms // 4:
                self._leave_function()
                self.code, emitted = Tile(self.program, f"{self.name}.part{number}"), 0
            self._segment(terms)
            emitted += len(terms)
        self._leave_function()
        self._call_parts()

    def _store_empty_rows(self) -> None:
        rows = np.flatnonzero(self.sum_list.lengths[self.sum_list.shared :] == 0).tolist()
        for first in range(0, len(rows), _MOST_IN_A_ROW):
            code = Tile(self.program, f"{self.name}.empty{first}") if first else self.program.main
            for row in rows[first : first + _MOST_IN_A_ROW]:
                code.store(row, code.zero())
            if first:
                self.parts.append(code.finish())

    def _leave_function(self) -> None:
        if self.code is not self.program.main:
            self.parts.append(self.code.finish())

    def _call_parts(self) -> None:
        for first in range(0, len(self.parts), _MOST_IN_A_ROW):
            code = Tile(self.program, f"{self.name}.calls{first}") if first else self.program.main
            for part in self.parts[first : first + _MOST_IN_A_ROW]:
                code.call_tile(part)
            if first:
                self.program.main.call_tile(code.finish())

    def _segment(self, terms: list[Term]) -> None:
        code, sum_list = self.code, self.sum_list
        self.live = {}
        one = code.opaque(1, code.dtype, code.lanes) if self.program.job.adds_by_fma else None
        products: dict[tuple[int, float], Value] = {}
        product_reads = Counter((term.signal, abs(term.weight)) for term in terms)
        reads = Counter(term.signal for term in terms)
        unfinished = set()
        for owner, signal, weight in terms:
            operand, result = self._read(signal), sum_list.columns + owner
            self.unread[signal] -= 1
            if not self.unread[signal] and signal in self.saved:
                self.free.append(self.saved.pop(signal))
            size = abs(weight)
            if size != 1 and product_reads[signal, size] > 1 and one is None:
                if (signal, size) not in products:
                    products[signal, size] = operand * size
                operand, weight = products[signal, size], 1 if weight > 0 else -1
            started = self.missing[owner] < sum_list.lengths[owner]
            self.live[result] = self._add(self._read(result) if started else None, operand, weight, one)
            self.missing[owner] -= 1
            unfinished.add(result)
            if not self.missing[owner]:
                unfinished.remove(result)
                self._complete(owner, self.unread[result] > reads[result])
        for result in sorted(unfinished):
            self._save(result)

    def _add(self, total: Value | None, operand: Value, weight: float, one: Value | None) -> Value:
        if total is None:
            return operand if weight == 1 else -operand if weight == -1 else operand * weight
        if abs(weight) != 1:
            return total.plus_product(operand, weight)
        self.turn += 1
        if one is not None and self.turn % 2:
            return total.plus_product(
                operand, one if weight == 1 else one.like(self.code.builder.fneg(one.raw))
            )
        return total + operand if weight == 1 else total - operand

    def _complete(self, owner: int, needed_later: bool) -> None:
        result, row = self.sum_list.columns + owner, owner - self.sum_list.shared
        if row < 0:
            if needed_later:
                self._save(result)
            return
        self.code.store(row, self.live[result])
        if not self.program.streamed_stride:
            self._prefetch(self.code.y_at(row), for_writing=True)
        if result in self.saved:
            self.free.append(self.saved.pop(result))

    def _read(self, signal: int) -> Value:
        if signal not in self.live:
            is_input = signal < self.sum_list.columns
            self.live[signal] = (
                self.code.read_x(signal) if is_input else self._home(signal).load(0, self.code.lanes)
            )
            if is_input and signal not in self.prefetched:
                self.prefetched.add(signal)
                self._prefetch(self.code.x_at(signal), for_writing=False)
        return self.live[signal]

    def _prefetch(self, row: Pointer, for_writing: bool) -> None:
        """Ask for the lines that lie 128 bytes on. A prefetch past the array is no access."""
        if self.streams:
            for offset in range(0, self.code.lanes * row.dtype.itemsize, 64):
                (row.view(np.uint8) + 128 + offset).prefetch(for_writing)

    def _save(self, signal: int) -> None:
        if signal not in self.saved:
            code = self.code
            self.saved[signal] = (
                self.free.pop() if self.free else self.program.add_scratch(code.dtype, code.lanes)
            )
        self._home(signal)[0] = self.live[signal]

    def _home(self, signal: int) -> Pointer:
        return (self.code.scratch_base + self.saved[signal]).view(self.code.dtype)
