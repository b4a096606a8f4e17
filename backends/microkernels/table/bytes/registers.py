"""Builds byte tables in registers, fetches from them, and widens the sums."""

import numpy as np

from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.codegen.words import pinned
from cse_compiler.backends.microkernels.table.bytes.layout import ByteTableLayout
from cse_compiler.base.arrays import Array

Table = list[list[Value]]  # for each digit, its one or two registers


class Registers:
    """Tables are computed in 16-bit lanes, and then split into bytes, since only bytes can be shuffled.

    Each input comes as (x − the least x) << `input_shift`, twice in 32 bits, so that a load broadcasts it.
    The shift makes the split free. With a low digit of 5 bits it is 3, and the entry 200 = 6·32 + 8 is
    computed as 1600 = 6·256 + (8 << 3): one byte has each digit.

    An entry of one digit fits a byte, so two of them are computed in each lane at once.
    """

    def __init__(self, layout: ByteTableLayout) -> None:
        self.layout, self.lanes = layout, layout.lanes
        self.is_x86 = layout.job.target.has_avx2
        self.input_shift = 8 - layout.low_bits
        entries = np.arange(layout.pieces * layout.piece)
        places = np.zeros((layout.width, len(entries)), np.int64)
        for slot in reversed(range(layout.width)):
            places[slot], entries = np.divmod(entries, layout.strides[slot])
        weights = np.array(layout.alphabet)[places % len(layout.alphabet)]
        offsets = np.maximum(-weights, 0) * layout.span << self.input_shift
        self.weights, self.offsets = self._in_lanes(weights), self._in_lanes(offsets)

    def _in_lanes(self, by_entry: Array) -> Array:
        """From [slot, entry] to [slot, piece, 16-bit lane]."""
        layout = self.layout
        pieces = by_entry.reshape(layout.width, layout.pieces, layout.piece)
        if layout.digits == 2:
            return pieces
        return np.tile(pieces[..., ::2] + 256 * pieces[..., 1::2], 1 if layout.permutes else self.lanes // 16)

    @property
    def code_lanes(self) -> list[int]:
        """The lane that holds each row's code, so that the rows are in order once they are widened."""
        if self.layout.digits == 1:
            return [*range(0, self.lanes, 2), *range(1, self.lanes, 2)]
        return [
            block + half + lane for half in (0, 8) for block in range(0, self.lanes, 16) for lane in range(8)
        ]

    def pinned(self, value: Value) -> Value:
        fits_a_register = value.lanes * value.dtype.itemsize <= self.lanes
        return pinned(value, "v" if self.is_x86 else "w") if fits_a_register else value

    def build(self, inputs: Pointer) -> list[Table]:
        """The tables of a sweep."""
        layout, tables = self.layout, list[Table]()
        together = 2 if layout.pieces == 3 else 1
        for first in range(0, layout.at_once, together):
            numbers = range(first, min(first + together, layout.at_once))
            pieces = [self._pieces(inputs + number * layout.width) for number in numbers]
            shared = [self._digits([pieces[0][2], pieces[-1][2]])] if layout.pieces == 3 else []
            for own in pieces:
                registers = [self._digits(own[at : at + 2]) for at in range(0, len(own) - len(shared), 2)]
                tables.append([list(digit) for digit in zip(*registers, *shared, strict=True)])
        return tables

    def _pieces(self, inputs: Pointer) -> list[Value]:
        """Columns whose weights are the same in every piece are added up once."""
        weights, lanes = self.weights, self.weights.shape[2]
        x = [inputs[slot].splat(lanes // 2).view(np.uint16) for slot in range(len(weights))]
        common = np.all(weights == weights[:, :1], axis=(1, 2))

        def plus(total: Value, slots: Array, piece: int) -> Value:
            if (offset := self.offsets[slots, piece].sum(axis=0)).any():
                total += total.coerce(offset)
            for slot in np.flatnonzero(slots):
                if (factors := weights[slot, piece]).max() > 0:
                    total += x[slot] * total.coerce(factors)
                elif factors.any():
                    total -= x[slot] * total.coerce(-factors)
            return total

        start = self.pinned(plus(x[0].coerce(0), common, 0))
        return [plus(start, ~common, piece) for piece in range(self.layout.pieces)]

    def _digits(self, pieces: list[Value]) -> list[Value]:
        """One register for each digit."""
        first, last = pieces[0].view(np.uint8), pieces[-1].view(np.uint8)
        size = first.lanes * len(pieces)
        if self.layout.digits == 1:
            return [self.pinned(first.shuffle(range(size), last))]
        low, high = (
            first.shuffle([*range(byte, size, 2)] * (2 * self.lanes // size), last) for byte in (0, 1)
        )
        return [self.pinned((low.view(np.uint16) >> self.input_shift).view(np.uint8)), self.pinned(high)]

    def fetch(self, registers: list[Value], codes: Value) -> Value:
        if len(registers) == 2:
            name = "x86.avx512.vpermi2var.qi.512"
        elif self.layout.permutes:
            name = "x86.avx512.permvar.qi.512"
        else:
            name = {64: "x86.avx512.pshuf.b.512", 32: "x86.avx2.pshuf.b", 16: "aarch64.neon.tbl1.v16i8"}[
                self.lanes
            ]
        return codes.intrinsic(f"llvm.{name}", registers[0], codes, *registers[1:])

    def widened(self, sums: list[Value]) -> list[Value]:
        """Two vectors of 16 bits, which may be added up and then go to `in_order`."""
        lanes, bits = self.lanes, self.layout.low_bits
        if len(sums) == 1:
            return [sums[0].view(np.uint16), sums[0].view(np.uint16) >> 8]
        halves = self.code_lanes[: lanes // 2], self.code_lanes[lanes // 2 :]
        low, high = sums
        if not self.is_x86:
            return [
                low.shuffle(half).to(np.uint16) + (high.shuffle(half).to(np.uint16) << bits)
                for half in halves
            ]
        pairs = [low.shuffle([lane + side for lane in half for side in (0, lanes)], high) for half in halves]
        factors = low.view(np.uint16).coerce(256 << bits | 1)
        name = "llvm.x86.avx2.pmadd.ub.sw" if lanes == 32 else "llvm.x86.avx512.pmaddubs.w.512"
        return [factors.intrinsic(name, pair, factors.view(np.uint8)) for pair in pairs]

    def in_order(self, first: Value, second: Value) -> list[Value]:
        """Finishes what `widened` began, once all its results have been added up.

        For entries of one digit, it read each two neighbouring bytes a and b as the 16-bit number a + 256·b,
        and shifted a copy down to get b. So `first` is Σa + 256·Σb and `second` is Σb, and one subtraction
        here gives Σa. That saves a mask for every fetch, and is right even if `first` has wrapped.
        """
        return [first - (second << 8) if self.layout.digits == 1 else first, second]
