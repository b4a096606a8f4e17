"""The shape of byte tables for a matrix and a range of x, and what it costs.

An entry is stored less the least that it can be, so it is never negative. With x in 0..15, x0 − x1 is stored
as x0 + (15 − x1), four ternary columns stay within 60, and four fetches add up in a byte. A greater entry is
fetched as two digits, which add up apart. Bytes are widened to 16 bits when they could overflow, and those to
32.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.base.arrays import Array

_BYTE, _HALF_WORD = 255, 65535
_SWEEP_BYTES = 22_000  # codes that stay in the first cache while each vector sweeps them


@dataclass(frozen=True)
class ByteTableLayout:
    rows: int
    columns: int
    alphabet: tuple[int, ...]  # the weight that each digit of an index stands for
    job: Job
    width: int  # columns of a table

    # One table.

    @property
    def span(self) -> int:
        return self.job.x_range.high - self.job.x_range.low

    @property
    def largest_entry(self) -> int:
        return max(1, self.width * self.span * max(map(abs, self.alphabet)))

    @property
    def digits(self) -> int:
        return 1 if 2 * self.largest_entry <= _BYTE else 2

    @property
    def low_bits(self) -> int:
        """Of the low digit."""
        return 8 if self.digits == 1 else self.largest_entry.bit_length() // 2

    @property
    def byte_sums(self) -> int:
        """How many fetches add up in a byte."""
        if self.digits == 1:
            return _BYTE // self.largest_entry
        return _BYTE // max(2**self.low_bits - 1, self.largest_entry >> self.low_bits)

    @property
    def permutes(self) -> bool:
        """VBMI fetches from 64 or 128 bytes, and the other instructions from 16."""
        return self.job.target.has_avx512 and "avx512vbmi" in self.job.target.features

    @property
    def piece(self) -> int:
        """Entries that are built together."""
        return 32 if self.permutes else 16

    @cached_property
    def strides(self) -> Array:
        """What each column counts in a code. Pieces are quicker to build if the last column picks one."""
        strides = len(self.alphabet) ** np.arange(self.width)
        if self.permutes and 16 < strides[-1] < 32 and len(self.alphabet) <= 4:
            strides[-1] = 32
        return strides

    @property
    def entries(self) -> int:
        return int(self.strides[-1]) * len(self.alphabet)

    @property
    def pieces(self) -> int:
        """Two fill a register. Where a table has three, it shares a register with its neighbour."""
        return max(2, -(-self.entries // self.piece)) if self.permutes else 1

    @property
    def is_possible(self) -> bool:
        return self.entries <= (128 if self.permutes else 16) and self.byte_sums >= 2

    # The loops.

    @property
    def lanes(self) -> int:
        return self.job.target.vector_bytes

    @property
    def row_vectors(self) -> int:
        return -(-self.rows // self.lanes)

    @cached_property
    def sweeps(self) -> int:
        registers = self.job.target.registers
        room = registers - (8 if registers > 16 else 4)
        most = int(room / (self.digits * max(1, self.pieces / 2)))
        if most > self.byte_sums:
            most -= most % self.byte_sums
        return -(-self.columns // (self.width * min(most, _HALF_WORD // self.largest_entry)))

    @property
    def at_once(self) -> int:
        """Tables of a sweep."""
        return -(-self.columns // (self.width * self.sweeps))

    @property
    def tables(self) -> int:
        return self.sweeps * self.at_once

    @property
    def sweeps_to_widen(self) -> int:
        """How many add up in 16 bits."""
        return _HALF_WORD // (self.at_once * self.largest_entry)

    @cached_property
    def block(self) -> int:
        """Vectors of rows for which a table is built once."""
        blocks = -(-self.row_vectors * self.at_once * self.lanes // _SWEEP_BYTES)
        return -(-self.row_vectors // blocks)

    @property
    def vectors(self) -> int:
        """Of a tile."""
        return 16

    @cached_property
    def cycles(self) -> float:
        """Of a call on the job's batch."""
        costs, target, batch = self.job.costs, self.job.target, self.job.batch
        step = costs.byte_step_512 if target.has_avx512 else costs.byte_step_narrower
        widenings = -(-self.at_once // self.byte_sums) / self.at_once
        fetch = self.digits * (2 + costs.byte_widening * widenings)
        building = self.digits * (costs.byte_table_column * self.width + costs.byte_table_piece * self.pieces)
        blocks = -(-self.row_vectors // self.block)
        passes = 1 + -(-self.sweeps // self.sweeps_to_widen)
        arithmetic = step * self.tables * (self.row_vectors * fetch + blocks * building)
        arithmetic += (
            costs.byte_row_pass * passes * self.row_vectors + costs.byte_sweep * self.sweeps * blocks
        )
        arithmetic += costs.byte_input * self.columns
        streaming = costs.streaming(self.tables * self.row_vectors * self.lanes)
        tiles = -(-batch // self.vectors)
        return costs.table_call + tiles * max(arithmetic, streaming) + (batch - tiles) * arithmetic
