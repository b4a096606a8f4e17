"""The paper's own loop over its six arrays: multiply, scatter each CSE to its rows, gather the singles."""

from collections.abc import Iterator

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.microkernels.gather import sum_range, unroll_for
from cse_compiler.backends.profile import Profile
from cse_compiler.ir.compressed import CompressedArrays, compress
from cse_compiler.ir.graph import Graph
from cse_compiler.ir.sum_list import SumList


def emit(sum_list: SumList, job: Job) -> Program:
    program = Program(sum_list, job, job.batch_lanes(1))
    _Emitter(program, compress(Graph(sum_list.with_scale(None)))).emit()
    return program.finish()


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    yield Candidate(
        cycles=job.batch * (profile.terms + profile.rows + profile.columns),
        passes="paper,pair-sums" if job.may_search else "pair-sums",
        emit=lambda: emit(profile.sum_list, job),
    )


PAPER_LOOP = Microkernel(
    "paper-loop",
    "the paper's loop over its six arrays",
    _candidates,
    has_small_form=True,
    is_interleaved=True,
)


class _Emitter:
    def __init__(self, program: Program, arrays: CompressedArrays) -> None:
        self.code = code = program.main
        self.arrays, self.nested = arrays, arrays.nested
        self.weights, self.wp = code.constants(program.job.stored(arrays.weights)), code.constants(arrays.wp)
        # The products, then for nested graphs each CSE and a zero.
        count = len(arrays.weights) + (len(arrays.cp) + 1) * self.nested
        self.values = code.scratch(code.dtype, count * code.lanes)
        self.next_weight = code.variable(code.index(0))
        self.total_of = code.row_totals(arrays.shape[0])
        program.executed_adders = len(arrays.cse) - len(arrays.cp) + len(arrays.singles)

    def emit(self) -> None:
        code, (rows, columns) = self.code, self.arrays.shape
        with code.loop(0, columns) as column:
            self._multiply(column, code.read_x(column))
        with code.loop(0, rows) as row:
            self.total_of(row)[0] = code.zero()
        if len(self.arrays.cp):
            self._scatter_cses()
        self._gather_singles()

    def _value(self, index: Value) -> Value:
        return self.values.load(self.code.index(index) * self.code.lanes, self.code.lanes)

    def _multiply(self, column: Value, signal: Value) -> None:
        code = self.code
        end = code.index(self.wp[column])
        with code.loop(self.next_weight.value, end) as at:
            self.values[at * code.lanes] = signal * self.weights[at].to(code.dtype)
        self.next_weight.value = end

    def _signed(self, item: Value, value: Value) -> Value:
        return (-value).where(item < 0, value) if item.dtype.kind == "i" else value

    def _unsigned(self, item: Value) -> Value:
        return (~item).where(item < 0, item) if item.dtype.kind == "i" else item

    def _scatter_cses(self) -> None:
        code, arrays = self.code, self.arrays
        cse, cp, products = code.constants(arrays.cse), code.constants(arrays.cp), len(arrays.weights)
        if self.nested:
            self.values[(products + len(arrays.cp)) * code.lanes] = code.zero()
        cursor = code.variable(cse)
        unroll = unroll_for(code.program, len(arrays.cse) / len(arrays.cp) - 2)
        with code.loop(0, len(arrays.cp)) as record:
            items = cursor.value[0], cursor.value[1]
            first, second = (self._signed(item, self._value(self._unsigned(item))) for item in items)
            total, end = first + second, cse + cp[record]
            if self.nested:
                self.values[(record + products) * code.lanes] = total
            if len(arrays.wp) > arrays.shape[1]:
                self._multiply(record + arrays.shape[1], total)
            cursor.value += 2
            for step in dict.fromkeys([unroll, 1]):
                with code.walk(cursor, end + (1 - step), step) as rows:
                    for item in map(rows.load, range(step)):
                        row = self.total_of(self._unsigned(item))
                        row[0] = row.load(0, code.lanes) + self._signed(item, total)

    def _gather_singles(self) -> None:
        code, arrays = self.code, self.arrays
        singles, sp = code.constants(arrays.singles), code.constants(arrays.sp)
        unroll = unroll_for(code.program, len(arrays.singles) / len(arrays.sp))
        start = code.variable(code.index(0))
        with code.loop(0, len(arrays.sp)) as row:
            end = code.index(sp[row])
            total = sum_range(
                code,
                start.value,
                end,
                unroll,
                lambda so_far, at, ahead: so_far + self._value((singles + at)[ahead]),
            )
            code.store(row, self.total_of(row).load(0, code.lanes) + total)
            start.value = end
