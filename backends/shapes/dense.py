"""Plain vector multiply-adds over every entry, for matrices that CSE cannot help."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from cse_compiler.backends.codegen.program import Program, Tile
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile, streaming_cycles
from cse_compiler.backends.shapes.base import Backend, dense_refusal

from cse_compiler.arrays import Array, DType, is_whole, narrowest, round_up
from cse_compiler.ir.evaluate import flat_with_scales
from cse_compiler.ir.network import Network

_TOTALS = 8  # independent sums that hide the latency of a multiply-add


class Dense(Backend):
    name = "dense"

    def refusal(self, profile: Profile) -> str:
        return dense_refusal(self.name, profile.rows * profile.columns)

    def keeps(self, network: Network, job: Job) -> bool:
        return not network.without_row_scales()[0].shared

    def adapt(self, network: Network, job: Job) -> tuple[Network, str]:
        flat, scales = flat_with_scales(network)
        return flat.with_row_scales(scales), "" if self.keeps(network, job) else "flatten"

    def cycles(self, profile: Profile, job: Job) -> float:
        entries = profile.rows * profile.columns
        lanes = _batch_lanes(job)
        if not job.target.vector_bytes:
            return job.batch * entries * 3.5
        if lanes > 1:
            tiles, vectors = job.tiles(lanes)
            multiplies = (
                entries
                * vectors
                * (1 if job.target.has_avx512 or vectors == 1 else 0.55)
                * (1.05 if job.is_float else 1.6 if job.y_dtype.itemsize == 4 else 3)
            )
            return tiles * (multiplies + 3 * vectors * (profile.rows + profile.columns))
        product = _product_for(profile.products[1], job)
        padded = min(
            profile.rows * round_up(profile.columns, job.vector_lanes),
            round_up(profile.rows, job.vector_lanes) * profile.columns,
        )
        converts = product.stored != job.y_dtype and product.depth == 1
        arithmetic = (
            padded
            / (job.vector_lanes * product.depth)
            * (2.1 if converts else 1.2)
            * (1 if job.target.has_avx512 else 0.55)
        )
        return job.batch * (30 + max(arithmetic, streaming_cycles(padded * product.stored.itemsize)))

    def build(self, network: Network, job: Job) -> Program:
        flat, scales = flat_with_scales(network)
        program = Program(job, _batch_lanes(job))
        matrix = np.zeros((flat.rows, flat.columns), job.y_dtype)
        matrix[flat.owners, flat.sources] = flat.weights.astype(job.y_dtype)
        emitter = _Emitter(program.main, matrix, scales, has_zeros=len(flat.sources) < matrix.size)
        if program.lanes > 1:
            emitter.across_batch()
        elif _pads_less_by_rows(flat.rows, flat.columns, job.vector_lanes):
            emitter.along_rows(_product_for(flat.weights, job))
        else:
            emitter.down_columns(_product_for(flat.weights, job))
        return program.finish()


def _batch_lanes(job: Job) -> int:
    return job.batch_lanes(job.target.registers // 8) if 2 * job.batch > job.vector_lanes else 1


def _pads_less_by_rows(rows: int, columns: int, lanes: int) -> bool:
    return rows * (-(-columns // lanes) + 8) < -(-rows // lanes) * columns


@dataclass(frozen=True)
class _Product:
    """How weights meet inputs: each lane takes `depth` neighbouring columns in one instruction."""

    stored: DType
    x_dtype: DType
    depth: int = 1
    intrinsic: str = ""

    def add(self, total: Value, weights: Value, x: Value, masked: bool) -> Value:
        if self.depth == 4:
            return total.intrinsic(self.intrinsic, total, x.view(np.int32), weights.view(np.int32))
        if self.depth == 2:
            return total + total.intrinsic(self.intrinsic, x, weights.to(np.int16))
        weights = weights.to(total.dtype)
        grown = total.plus_product(weights, x)
        return grown.where(weights.differs(0), total) if masked else grown


def _product_for(weights: Array, job: Job) -> _Product:
    target = job.target
    small = is_whole(weights) and np.abs(weights).max(initial=0) <= np.iinfo(np.int16).max
    stored = np.dtype(
        np.int8 if weights.min(initial=0) >= -128 and weights.max(initial=0) <= 127 else np.int16
    )
    if small and job.y_dtype == np.int32 and job.x_dtype.itemsize <= 2 and target.has_avx2:
        bits = 8 * target.vector_bytes
        if stored.itemsize == job.x_dtype.itemsize == 1 and target.features & {"avx512vnni", "avxvnni"}:
            return _Product(stored, np.dtype(np.uint8), 4, f"llvm.x86.avx512.vpdpbusd.{bits}")
        name = "llvm.x86.avx512.pmaddw.d.512" if target.has_avx512 else "llvm.x86.avx2.pmadd.wd"
        return _Product(stored, np.dtype(np.int16), 2, name)
    # Converting costs an instruction, which pays once the weights no longer fit the first cache.
    if job.smallest or not job.is_float or len(weights) > 6000:
        return _Product(narrowest(weights.astype(job.y_dtype)).dtype, job.y_dtype)
    return _Product(job.y_dtype, job.y_dtype)


class _Emitter:
    def __init__(self, code: Tile, matrix: Array, scales: Array | None, has_zeros: bool) -> None:
        self.code, self.matrix, self.job = code, matrix, code.program.job
        self.rows, self.columns = matrix.shape
        self.must_mask = has_zeros and self.job.is_float
        self.scales = None if scales is None else code.constants(scales.astype(code.dtype))
        self.offsets: Pointer | None = None

    def across_batch(self) -> None:
        code, lanes = self.code, self.code.lanes
        vectors = self.job.tiles(lanes)[1]
        inputs = code.scratch(code.dtype, self.columns * lanes)
        code.copy_x(inputs, 0, self.columns)
        product = _Product(code.dtype, code.dtype)

        def block(weights: Pointer, row: Value, count: int) -> None:
            def sweep(masked: bool) -> list[Value]:
                totals = [code.variable(code.zero()) for _ in range(count)]
                with code.loop(0, self.columns) as column:
                    x = inputs.load(column * lanes, lanes)
                    for number, total in enumerate(totals):
                        total.value = product.add(total.value, (weights + column * count)[number], x, masked)
                return [total.value for total in totals]

            for number, total in enumerate(self._safely(sweep)):
                code.write_y(
                    row + number, total if self.scales is None else total * self.scales[row + number]
                )

        most = min(12, self.job.target.registers * 3 // 4 // vectors)
        self._in_blocks(self.matrix[:, :, None], most, block)

    def along_rows(self, product: _Product) -> None:
        """Dot products, for a few long rows."""
        code, lanes = self.code, self.job.vector_lanes
        ways = max(1, _TOTALS // self.rows)
        span = lanes * product.depth
        inputs, matrix = self._padded(product, 1, span * ways)

        def block(weights: Pointer, row: Value, count: int) -> None:
            def sweep(masked: bool) -> list[Value]:
                totals = [
                    [code.variable(code.constant(0, code.dtype, lanes)) for _ in range(ways)]
                    for _ in range(count)
                ]
                with code.loop(0, matrix.shape[1], span * ways) as column:
                    for way in range(ways):
                        x = (inputs + column).load(way * span, span)
                        for number in range(count):
                            these = (weights + column * count).load((number * ways + way) * span, span)
                            totals[number][way].value = product.add(
                                totals[number][way].value, these, x, masked
                            )
                return [sum((way.value for way in parts[1:]), parts[0].value).total() for parts in totals]

            for number, total in enumerate(self._safely(sweep)):
                self._write(row + number, total)

        self._in_blocks(matrix.reshape(self.rows, -1, span * ways), _TOTALS, block)

    def down_columns(self, product: _Product) -> None:
        """Each lane is a row, and every input is broadcast."""
        code, lanes, depth = self.code, self.job.vector_lanes, product.depth
        vectors = -(-self.rows // lanes)
        ways = max(1, min(_TOTALS // vectors, self.columns // (8 * depth)))
        span = lanes * depth
        inputs, matrix = self._padded(product, lanes, depth * ways)
        steps = matrix.shape[1] // (depth * ways)
        last_rows = self.rows - (vectors - 1) * lanes

        def block(weights: Pointer, first: Value, count: int) -> None:
            def sweep(masked: bool) -> list[Value]:
                totals = [
                    [code.variable(code.constant(0, code.dtype, lanes)) for _ in range(ways)]
                    for _ in range(count)
                ]
                with code.loop(0, steps) as step:
                    for way in range(ways):
                        group = (
                            (inputs.view(code.dtype) + step * ways)[way].splat(lanes).view(product.x_dtype)
                        )
                        for number in range(count):
                            these = (weights + step * (count * ways * span)).load(
                                (number * ways + way) * span, span
                            )
                            totals[number][way].value = product.add(
                                totals[number][way].value, these, group, masked
                            )
                return [sum((way.value for way in parts[1:]), parts[0].value) for parts in totals]

            for number, total in enumerate(self._safely(sweep)):
                vector = first + number
                if last_rows == lanes or number < count - 1:
                    self._write(vector * lanes, total)
                    continue
                with code.when(vector < vectors - 1):
                    self._write(vector * lanes, total)
                with code.when(vector.equals(vectors - 1)):
                    self._write(vector * lanes, total.part(0, last_rows))

        packed = matrix.reshape(vectors, lanes, steps, ways, depth).transpose(0, 2, 3, 1, 4)
        self._in_blocks(packed.reshape(vectors, steps, -1), _TOTALS, block)

    def _padded(self, product: _Product, row_step: int, column_step: int) -> tuple[Pointer, Array]:
        """x and the weights in the product's types, filled up with zeros to whole steps."""
        code, columns = self.code, round_up(self.columns, column_step)
        padding = (0, -self.rows % row_step), (0, columns - self.columns)
        matrix = np.pad(self.matrix.astype(product.stored), padding)
        if product.x_dtype == code.x.dtype and columns == self.columns and product.depth == 1:
            return code.x, matrix
        inputs = code.scratch(product.x_dtype, round_up(columns, 64))
        if columns > self.columns:
            inputs[columns - column_step] = code.constant(0, product.x_dtype, column_step)
        code.copy_x(inputs, 0, self.columns)
        if (
            product.depth == 4 and code.x.dtype.kind == "i"
        ):  # the instruction wants unsigned x: add 128, and undo it
            with code.loop(0, columns, 64) as at:
                inputs[at] = inputs.load(at, 64) ^ 128
            self.offsets = code.constants((-128 * self.matrix.sum(axis=1, dtype=np.int64)).astype(np.int32))
        return inputs, matrix

    def _in_blocks(self, units: Array, most: int, block: Callable[[Pointer, Value, int], None]) -> None:
        """`units` is [row or vector of rows, step, weights]. Up to `most` units advance together."""
        code, most = self.code, 1 if self.job.smallest else most
        size = -(-len(units) // -(-len(units) // most))
        whole = len(units) - len(units) % size
        for start, stop, count in (0, whole, size), (whole, len(units), len(units) - whole):
            if count:
                weights = code.constants(
                    units[start:stop].reshape(-1, count, *units.shape[1:]).swapaxes(1, 2)
                )
                with code.loop(0, stop - start, count) as unit:
                    block(weights + unit * units[0].size, unit + start, count)

    def _safely(self, sweep: Callable[[bool], list[Value]]) -> list[Value]:
        """A zero weight times an inf shows as NaN. Only then is the slower sweep needed that skips zeros."""
        if not self.must_mask or self.job.smallest:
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
        self.code.y[row] = total if self.scales is None else total * self.scales.load(row, total.lanes)
