"""Emits plain multiply-adds, with lanes across the batch, along a row, or down a column."""

from collections.abc import Callable

import numpy as np

from cse_compiler.backends.codegen.function import Variable
from cse_compiler.backends.codegen.program import Program, Tile
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.dense.products import Product
from cse_compiler.backends.profile import Profile
from cse_compiler.base.arrays import Array, in_steps, round_up

_TOTALS = 8  # independent sums that hide the latency of a multiply-add

_Steps = tuple[int, int, Pointer, int]  # the first step, the end, where their inputs are, and inputs a step


def emit_across_batch(profile: Profile, job: Job, lanes: int) -> Program:
    program = Program(profile.form, job, lanes)
    _Emitter(program.main, profile).across_batch()
    return program.finish()


def emit_one_by_one(profile: Profile, job: Job, product: Product, along_rows: bool) -> Program:
    program = Program(profile.form, job)
    emitter = _Emitter(program.main, profile)
    emitter.along_rows(product) if along_rows else emitter.down_columns(product)
    return program.finish()


class _Emitter:
    def __init__(self, code: Tile, profile: Profile) -> None:
        self.code, self.matrix, self.job = code, profile.dense(code.dtype), code.program.job
        self.rows, self.columns = self.matrix.shape
        code.program.executed_adders = self.rows * (self.columns - 1)
        self.must_mask = profile.has_zeros and self.job.is_float
        self.offsets: Pointer | None = None

    def across_batch(self) -> None:
        """A batch that is narrower than a register takes `depth` columns at a time to fill it."""
        code, lanes = self.code, self.code.lanes
        depth = max(1, self.job.vector_lanes // lanes)
        room = self.job.target.registers * 3 // 4 // self.job.tiles(lanes)[1]
        most = room if self.rows <= room else min(12, room)
        width, product = lanes * depth, Product(code.dtype, code.dtype)
        steps, rest = divmod(self.columns, depth)

        def read(step: Value, count: int) -> Value:
            rows = [code.read_x(step * depth + one) if one < count else code.zero() for one in range(depth)]
            while len(rows) > 1:
                rows = [a.shuffle(range(2 * a.lanes), b) for a, b in zip(rows[::2], rows[1::2], strict=True)]
            return rows[0].shuffle([lane % depth * lanes + lane // depth for lane in range(width)])

        def each_step(source: Callable[[Value, int], Value], body: Callable[[Value, Value], None]) -> None:
            for start, stop, count in (0, steps, depth), (steps, steps + bool(rest), rest):
                if start < stop:
                    with code.loop(start, stop) as step:
                        body(step, source(step, count))

        source, unfolded = read, code.scratch(code.dtype, most * width * (depth > 1))
        if self.rows > most:  # several blocks read x, so pack it once
            packed = code.scratch(code.dtype, (steps + 1) * width)
            each_step(read, lambda step, x: packed.store(step * width, x))
            source = lambda step, count: packed.load(step * width, width)  # noqa: E731

        def block(weights: Pointer, row: Value, count: int) -> None:
            def sweep(masked: bool) -> list[Value]:
                totals = self._totals(count, width)

                def multiply(step: Value, x: Value) -> None:
                    for number, total in enumerate(totals):
                        these = (weights + step * (count * depth)).load(number * depth, depth)
                        spread = these.splat(width) if depth == 1 else these.shuffle([*range(depth)] * lanes)
                        total.value = product.add(total.value, spread, x, masked)

                each_step(source, multiply)
                return [total.value for total in totals]

            for number, total in enumerate(self._safely(sweep)):
                if depth == 1:
                    code.store(row + number, total)
                else:
                    unfolded[number * width] = total
            if depth > 1:
                fold(row, count)

        def fold(row: Value, count: int) -> None:
            """From memory: x86's horizontal additions would confine the totals to 16 registers."""
            with code.loop(0, count) as number:
                total = unfolded.load(number * width, width)
                while total.lanes > lanes:
                    total = total.shuffle(range(0, total.lanes, 2)) + total.shuffle(range(1, total.lanes, 2))
                code.store(row + number, total)

        padded = np.pad(self.matrix, ((0, 0), (0, -self.columns % depth)))
        self._in_blocks(padded.reshape(self.rows, -1, depth), most, block)

    def along_rows(self, product: Product) -> None:
        """Dot products, for a few long rows."""
        span = self.job.vector_lanes * product.depth
        ways = max(1, _TOTALS // self.rows)
        inputs, matrix = self._padded(product, 1, span * ways)

        def write(row: Value, totals: list[Value]) -> None:
            for number, total in enumerate(totals):
                self._write(row + number, total.total())

        units = matrix.reshape(self.rows, -1, ways, span)
        self._multiply(units, product, inputs, lambda at, way: at.load(way * span, span), write)

    def down_columns(self, product: Product) -> None:
        """Each lane is a row, and every input is broadcast."""
        code, lanes, depth = self.code, self.job.vector_lanes, product.depth
        vectors = -(-self.rows // lanes)
        ways = max(1, min(_TOTALS // vectors, self.columns // (8 * depth)))
        inputs, matrix = self._padded(product, lanes, depth * ways)
        last_rows = self.rows - (vectors - 1) * lanes

        def write(first: Value, totals: list[Value]) -> None:
            for number, total in enumerate(totals):
                vector = first + number
                if last_rows == lanes or number < len(totals) - 1:
                    self._write(vector * lanes, total)
                    continue
                with code.when(vector < vectors - 1):
                    self._write(vector * lanes, total)
                with code.when(vector.equals(vectors - 1)):
                    self._write(vector * lanes, total.part(0, last_rows))

        def broadcast(at: Pointer, way: int) -> Value:
            # `depth` inputs are as wide as one total. x itself need not be aligned to that.
            group = at.load(way * depth, depth).view(code.dtype)
            return group.splat(lanes).view(product.x_dtype)

        units = matrix.reshape(vectors, lanes, -1, ways, depth).transpose(0, 2, 3, 1, 4)
        self._multiply(units.reshape(vectors, -1, ways, lanes * depth), product, inputs, broadcast, write)

    def _multiply(
        self,
        units: Array,
        product: Product,
        inputs: list[_Steps],
        read: Callable[[Pointer, int], Value],
        write: Callable[[Value, list[Value]], None],
    ) -> None:
        """`units` is [unit, step, way, weights]. Each way of a unit has a total of its own."""
        code, (ways, span) = self.code, units.shape[2:]

        def block(weights: Pointer, unit: Value, count: int) -> None:
            def sweep(masked: bool) -> list[Value]:
                totals = [self._totals(ways, self.job.vector_lanes) for _ in range(count)]
                for start, stop, source, stride in inputs:
                    with code.loop(start, stop) as step:
                        at = weights + step * (count * ways * span)
                        for way in range(ways):
                            x = read(source + (step - start) * stride, way)
                            for number, parts in enumerate(totals):
                                these = at.load((number * ways + way) * span, span)
                                parts[way].value = product.add(parts[way].value, these, x, masked)
                return [sum((part.value for part in parts[1:]), parts[0].value) for parts in totals]

            write(unit, self._safely(sweep))

        self._in_blocks(units, _TOTALS, block)

    def _totals(self, count: int, lanes: int) -> list[Variable[Value]]:
        return [self.code.variable(self.code.constant(0, self.code.dtype, lanes)) for _ in range(count)]

    def _padded(self, product: Product, row_step: int, stride: int) -> tuple[list[_Steps], Array]:
        """Fill up with zeros to whole steps of `stride` columns.

        Returns ranges of steps with the place of their inputs, and the weights. Only what must be is copied.
        """
        code, steps = self.code, -(-self.columns // stride)
        padding = (0, -self.rows % row_step), (0, -self.columns % stride)
        matrix = np.pad(self.matrix.astype(product.stored), padding)
        made_unsigned = product.depth == 4 and self.job.x_range.low < 0  # for VNNI: add 128, and undo it
        usable = product.x_dtype.itemsize == code.x.dtype.itemsize and not made_unsigned
        in_place = self.columns // stride if usable else 0
        inputs = [(0, in_place, code.x.view(product.x_dtype), stride)] if in_place else []
        if in_place == steps:
            return inputs, matrix
        size = (steps - in_place) * stride
        copy = code.scratch(product.x_dtype, round_up(size, 64))
        copy[size - stride] = code.constant(0, product.x_dtype, stride)
        code.copy_x(copy, in_place * stride, self.columns - in_place * stride)
        if made_unsigned:
            with code.loop(0, size, 64) as at:
                copy[at] = copy.load(at, 64) ^ 128
            self.offsets = code.constants((-128 * self.matrix.sum(axis=1, dtype=np.int64)).astype(np.int32))
        return [*inputs, (in_place, steps, copy, stride)], matrix

    def _in_blocks(self, units: Array, most: int, block: Callable[[Pointer, Value, int], None]) -> None:
        """`units` is [row or vector of rows, step, weights]. Up to `most` units advance together."""
        code, most = self.code, 1 if self.job.for_size else most
        size = -(-len(units) // -(-len(units) // most))
        for start, stop, count in in_steps(len(units), size):
            weights = code.constants(units[start:stop].reshape(-1, count, *units.shape[1:]).swapaxes(1, 2))
            with code.loop(0, stop - start, count) as unit:
                block(weights + unit * units[0].size, unit + start, count)

    def _safely(self, sweep: Callable[[bool], list[Value]]) -> list[Value]:
        """A zero weight times an inf shows as NaN. Only then is the slower sweep needed that skips zeros."""
        if not self.must_mask or self.job.for_size:
            return sweep(self.must_mask)
        results = [self.code.variable(total) for total in sweep(False)]
        combined = sum((result.value for result in results[1:]), results[0].value)
        with self.code.when(combined.differs(combined).total()):
            for result, total in zip(results, sweep(True), strict=True):
                result.value = total
        return [result.value for result in results]

    def _write(self, row: Value, total: Value) -> None:
        if self.offsets is not None:
            total += self.offsets.load(row, total.lanes)
        self.code.store(row, total)
