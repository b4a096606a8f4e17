"""For x and weights of −1, 0 and 1, a sum is a count of bits, and a lane takes 32 columns at once.

Each side is two planes of bits, non-zero and negative. With m for the columns where both are non-zero, a sum
is count(m) − 2 · count(m and the signs differ). Without zero weights, count(m) is the same for every row.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cse_compiler.backends.codegen.program import Program, Tile
from cse_compiler.backends.codegen.values import Pointer, Value, llvm_type, type_suffix
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.profile import Profile
from cse_compiler.base.arrays import Array, in_steps, round_up

_WORD, _BITS = np.dtype(np.int32), 32
_LANES, _BLOCK, _VECTORS = 16, 64, 64


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    rows, columns, costs = profile.rows, profile.columns, job.costs
    counts_bits = job.target.has_avx512 and "avx512vpopcntdq" in job.target.features
    is_ternary = job.x_dtype == np.int8 and job.x_range == (-1, 1) and profile.span.magnitude <= 1
    if not (counts_bits and is_ternary and job.sum_dtype == _WORD and columns >= _BITS and rows >= _LANES):
        return
    layout, units = BitPlanes(rows, columns, profile.has_zeros), -(-rows // _LANES)
    registers = units * layout.steps * (1 + profile.has_zeros)
    each = max(registers * costs.plane_count, costs.streaming(registers * 64) / job.batch)
    each += layout.steps * costs.plane_packing + costs.dot_unit * units
    yield Candidate(
        cycles=costs.dense_call + job.batch * each + job.transposing(costs.planar_transpose, rows + columns),
        emit=partial(_emit, profile, job, layout),
        constants=registers * 64,
    )


POPCOUNT = Microkernel(
    "dense/popcount",
    "counts bits, for x and weights of −1, 0 and 1",
    _candidates,
    needs_flat=True,
    reads_codes=True,
)


@dataclass(frozen=True)
class BitPlanes:
    rows: int
    columns: int
    has_zeros: bool

    @property
    def steps(self) -> int:
        return -(-self.columns // _BITS)


def _emit(profile: Profile, job: Job, layout: BitPlanes) -> Program:
    program, codes = Program(profile.form, job, vectors=_VECTORS), profile.dense(np.int8)
    program.executed_adders = layout.rows * (layout.columns - 1)
    emitter = _Emitter(program.main, layout)
    emitter.pack_x()
    for start, stop, height in in_steps(layout.rows, _BLOCK):
        emitter.blocks(codes[start:stop], start, height)
    return program.finish()


class _Emitter:
    """The last step goes back to end with x, and drops the columns that it meets again."""

    def __init__(self, code: Tile, layout: BitPlanes) -> None:
        self.code, self.layout, self.again = code, layout, -layout.columns % _BITS
        self.stride = 2 * layout.steps + 1  # the two planes, and then the count of non-zeros
        self.x = code.scratch(_WORD, _VECTORS * self.stride)

    def pack_x(self) -> None:
        code, layout = self.code, self.layout
        with code.loop(0, code.count) as vector:
            source, planes = code.x_of(vector), self.x + vector * self.stride
            present = code.variable(code.constant(0, _WORD))

            def pack(step: Value | int, column: Value | int, words: int, kept: int = -1) -> None:
                entries = source.load(column, words * _BITS)
                nonzero = _as_bits(entries.differs(0)) & kept
                for plane, bits in enumerate((nonzero, _as_bits(entries < 0))):
                    at = planes + plane * layout.steps + step
                    code.builder.store(bits.raw, at.raw, align=_WORD.itemsize)
                present.value += _count(nonzero).to(_WORD)

            whole = layout.columns // _BITS
            if whole > 1:
                with code.loop(0, whole - whole % 2, 2) as step:
                    pack(step, step * _BITS, 2)
            if whole % 2:
                pack(whole - 1, (whole - 1) * _BITS, 1)
            if self.again:
                pack(whole, layout.columns - _BITS, 1, -1 << self.again)
            if not layout.has_zeros:
                planes[self.stride - 1] = present.value

    def blocks(self, codes: Array, start: int, height: int) -> None:
        code, packed = self.code, self._packed(codes, height)
        weights = code.constants(packed)
        with code.loop(0, len(packed)) as block, code.loop(0, code.count) as vector:
            totals = self._sums(weights + block * packed[0].size, self.x + vector * self.stride, height)
            for first, total in zip(range(0, height, _LANES), totals, strict=True):
                rows = min(_LANES, height - first)
                code.store(block * height + (start + first), total.part(0, rows), vector)

    def _packed(self, codes: Array, height: int) -> Array:
        """[block, step, plane, row]"""
        layout = self.layout
        filled = np.insert(codes, [layout.columns - layout.columns % _BITS] * self.again, 0, axis=1)
        planes = np.stack([filled < 0, *[filled != 0] * layout.has_zeros])
        words = np.packbits(planes, axis=-1, bitorder="little").view("<i4")
        words = words.reshape(len(planes), -1, height, layout.steps).transpose(1, 3, 0, 2)
        return np.pad(words, [(0, 0)] * 3 + [(0, -height % _LANES)])

    def _sums(self, weights: Pointer, x: Pointer, height: int) -> list[Value]:
        code, has_zeros, padded = self.code, self.layout.has_zeros, round_up(height, _LANES)
        zero, firsts = code.constant(0, _WORD, _LANES), range(0, height, _LANES)
        present = [code.variable(zero if has_zeros else x[self.stride - 1].splat(_LANES)) for _ in firsts]
        opposed = [code.variable(zero) for _ in firsts]
        with code.loop(0, self.layout.steps) as step:
            nonzero, negative = (x[step + plane * self.layout.steps].splat(_LANES) for plane in (0, 1))
            these = weights + step * (padded * (1 + has_zeros))
            for unit, first in enumerate(firsts):
                both = nonzero & these.load(padded + first, _LANES) if has_zeros else nonzero
                opposed[unit].value += _count(both & (negative ^ these.load(first, _LANES)))
                if has_zeros:
                    present[unit].value += _count(both)
        return [one.value - (other.value << 1) for one, other in zip(present, opposed, strict=True)]


def _as_bits(flags: Value) -> Value:
    dtype = np.dtype(f"i{flags.lanes // 8}")
    return Value(flags.builder, flags.builder.bitcast(flags.raw, llvm_type(dtype)), dtype)


def _count(bits: Value) -> Value:
    return bits.intrinsic(f"llvm.ctpop.{type_suffix(bits.dtype, bits.lanes)}", bits)
