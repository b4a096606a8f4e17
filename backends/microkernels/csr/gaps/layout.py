"""How `csr` stores a matrix on a small core: each term has the gap from the column before it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cse_compiler.backends.cores import Core
from cse_compiler.base.arrays import Array, starts_of
from cse_compiler.ir.sum_list import SumList

_MOST_FILLERS = 0.5  # for each term. Beyond that, whole column numbers are better.


@dataclass(frozen=True)
class GapLayout:
    """A term is a byte of gap and a signed byte of weight, or one byte with the weight above the gap."""

    core: Core
    gap_bits: int
    chunk: int  # terms in a trip of the loop. What is left of a row goes first, in chunks of 1, 2, 4...

    @property
    def term_bytes(self) -> int:
        return 2 if self.gap_bits == 8 else 1


def layouts_of(flat: SumList, core: Core) -> Iterator[tuple[GapLayout, Array]]:
    """Each with the number of terms that it gives each row."""
    weight_bits = max(~int(flat.weights.min()), int(flat.weights.max())).bit_length() + 1
    for gap_bits in [8] * (weight_bits <= 8) + [8 - weight_bits] * (weight_bits <= 6):
        counts = np.diff(starts_of(_entries(flat, gap_bits)[1])[flat.starts])
        if counts.sum() <= (1 + _MOST_FILLERS) * len(flat.weights):
            yield from ((GapLayout(core, gap_bits, chunk), counts) for chunk in (1, 2, 4, 8, 16))


def stream_of(flat: SumList, layout: GapLayout) -> tuple[Array, Array]:
    """Each row's number of terms, and the bytes of all terms.

    Fillers of weight zero bridge long gaps. With two bytes a term, a chunk has its gaps and then its weights
    in groups of up to four, which are a word each.
    """
    whole_gaps, entries = _entries(flat, layout.gap_bits)
    longest, ends = 2**layout.gap_bits - 1, starts_of(entries)
    gaps, weights = np.full(ends[-1], longest), np.zeros(ends[-1], np.int64)
    gaps[ends[1:] - 1], weights[ends[1:] - 1] = whole_gaps - (entries - 1) * longest, flat.weights
    starts = ends[flat.starts]
    counts = np.diff(starts)
    if layout.term_bytes == 1:
        return counts, (weights << layout.gap_bits | gaps).astype(np.uint8)
    terms, widest = np.arange(len(gaps)), min(4, layout.chunk)
    rank, left = terms - np.repeat(starts[:-1], counts), np.repeat(counts % widest, counts)
    group = np.select([rank < left % 2, rank < left], [1, 2], widest)
    gap_at = 2 * terms - (rank - left) % group
    stream = np.empty(2 * len(gaps), np.uint8)
    stream[gap_at], stream[gap_at + group] = gaps, weights.astype(np.uint8)
    return counts, stream


def _entries(flat: SumList, gap_bits: int) -> tuple[Array, Array]:
    """Each term's gap, and how many entries it takes with its fillers."""
    gaps = np.diff(flat.sources, prepend=0)
    firsts = flat.starts[:-1][flat.lengths > 0]
    gaps[firsts] = flat.sources[firsts]
    return gaps, np.maximum(1, -(-gaps // (2**gap_bits - 1)))
