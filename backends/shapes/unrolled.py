"""The graph as straight-line code."""

from collections import Counter
import os

import numpy as np

from cse_compiler.backends.codegen.program import Program, Tile
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.base import Backend
from cse_compiler.backends.shapes.unrolled_schedule import Step, segments
from cse_compiler.errors import CompileError
from cse_compiler.ir.network import Network

E = lambda k, d: int(os.environ.get(k, d))
MAX_TERMS = 100_000
_FUNCTION_STEPS = 600


class Unrolled(Backend):
    name = "unrolled"
    most_terms_for_auto = 10_000  # about a second in LLVM

    def refusal(self, profile: Profile) -> str:
        terms = len(profile.network.sources) + profile.rows
        return _too_big(terms) if profile.final or terms > 2 * MAX_TERMS else ""  # passes seldom halve them

    def pipeline(self, profile: Profile, job: Job) -> str:
        if job.batch == 1 and not job.target.vector_bytes:
            return "top-down"
        return f"panels{{rows={_block_rows(profile.rows, job)},columns={E('UC', 8)},sums={E('US', 100)},uses={E('UU', 2)}}}"

    def cycles(self, profile: Profile, job: Job) -> float:
        return 1e6

    def build(self, network: Network, job: Job) -> Program:
        if refusal := _too_big(len(network.sources) + network.rows):
            raise CompileError(refusal)
        program = Program(job, job.batch_lanes(E('UV', 1)))
        network, scales = network.without_row_scales()
        _Emitter(program, network, None if scales is None else scales.tolist()).emit()
        return program.finish()


def _block_rows(rows: int, job: Job) -> int:
    most = E('UR', job.target.registers * 2 // 3)
    return -(-rows // -(-rows // most))


def _too_big(terms: int) -> str:
    if terms <= MAX_TERMS:
        return ""
    return f"this graph is too big to unroll: {terms:,} terms, over the limit of {MAX_TERMS:,}; use backend 'loop' or 'auto'"


class _Emitter:
    def __init__(self, program: Program, network: Network, scales: list[float] | None) -> None:
        self.program, self.network, self.scales = program, network, scales
        self.code = program.main
        self.missing = network.lengths.tolist()  # terms that each sum still lacks
        self.unread = network.uses.tolist() + [0] * network.rows
        self.live: dict[int, Value] = {}  # by signal, within one segment
        self.saved: dict[int, int] = {}  # by signal: its scratch offset
        self.free: list[int] = []
        job = program.job
        # Some cores add and multiply-add on separate ports. A 1 that LLVM cannot see through uses both.
        self.both_ports = job.is_float and "fma" in job.target.features and not job.smallest and E('BP', 1)
        self.weights = sorted({abs(weight) for weight in network.weights.tolist()} | {1})
        self.turn = 0
        self.one_at = program.add_constant(np.ones(1, job.y_dtype)) if self.both_ports else 0

    def emit(self) -> None:
        network, main = self.network, self.program.main
        for row in np.flatnonzero(network.lengths[network.shared :] == 0).tolist():
            main.write_y(row, main.zero())
        emitted = 0
        for number, steps in enumerate(segments(network, _block_rows(network.rows, self.program.job))):
            if emitted >= _FUNCTION_STEPS:
                self._leave_function()
                self.code, emitted = Tile(self.program, f"csec.part{number}"), 0
            self._segment(steps)
            emitted += len(steps)
        self._leave_function()

    def _leave_function(self) -> None:
        if self.code is not self.program.main:
            self.program.main.call_tile(self.code.finish())

    def _segment(self, steps: list[Step]) -> None:
        code, network = self.code, self.network
        self.live = {}
        one = (code.data + self.one_at).view(code.dtype)[0].splat(code.lanes) if self.both_ports else None
        products: dict[tuple[int, float], Value] = {}
        product_reads = Counter((step.signal, abs(step.weight)) for step in steps)
        reads = Counter(step.signal for step in steps)
        unfinished = set()
        for owner, signal, weight in steps:
            operand, result = self._read(signal), network.columns + owner
            self.unread[signal] -= 1
            if not self.unread[signal] and signal in self.saved:
                self.free.append(self.saved.pop(signal))
            size = abs(weight)
            if size != 1 and product_reads[signal, size] > 1 and not self.both_ports:
                if (signal, size) not in products:
                    products[signal, size] = operand * size
                operand, weight = products[signal, size], 1 if weight > 0 else -1
            started = self.missing[owner] < network.lengths[owner]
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
            return total.plus_product(operand, one if weight == 1 else one.like(self.code.builder.fneg(one.raw)))
        return total + operand if weight == 1 else total - operand

    def _complete(self, owner: int, needed_later: bool) -> None:
        result, row = self.network.columns + owner, owner - self.network.shared
        if row < 0:
            if needed_later:
                self._save(result)
            return
        scale = 1 if self.scales is None else self.scales[row]
        self.code.write_y(row, self.live[result] if scale == 1 else self.live[result] * scale)
        if E('PW', 0): (self.code.y_at(row) + self.code.lanes * E('PW', 0)).prefetch(True)
        if result in self.saved:
            self.free.append(self.saved.pop(result))

    def _read(self, signal: int) -> Value:
        if signal not in self.live:
            is_input = signal < self.network.columns
            self.live[signal] = self.code.read_x(signal) if is_input else self._home(signal).load(0, self.code.lanes)
            if is_input and E('PR', 0): (self.code.x_at(signal) + self.code.lanes * E('PR', 0)).prefetch()
        return self.live[signal]

    def _save(self, signal: int) -> None:
        if signal not in self.saved:
            code = self.code
            self.saved[signal] = self.free.pop() if self.free else self.program.add_scratch(code.dtype, code.lanes)
        self._home(signal)[0] = self.live[signal]

    def _home(self, signal: int) -> Pointer:
        return (self.code.scratch_base + self.saved[signal]).view(self.code.dtype)
