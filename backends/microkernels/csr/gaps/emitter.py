"""Emits `csr` for a small core. One pointer walks the terms, and another hops along x."""

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.codegen.words import byte_pair, field, load_narrow, load_word, pinned, signed_field
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.csr.gaps.layout import GapLayout, stream_of
from cse_compiler.base.arrays import narrowest
from cse_compiler.ir.sum_list import SumList


def emit_gaps(flat: SumList, job: Job, layout: GapLayout) -> Program:
    program = Program(flat, job)
    code, (lengths, terms) = program.main, stream_of(flat, layout)
    counts, stream = code.constants(narrowest(lengths)), code.variable(code.constants(terms))
    with code.loop(0, flat.rows) as row:
        count, total, x = code.index(counts[row]), code.variable(code.zero()), code.variable(code.x)

        def add_chunk(at: Pointer, size: int) -> None:
            for first in range(0, size, 4):
                total.value, x.value = _add_group(
                    layout, at + first * layout.term_bytes, min(size, 4), total.value, x.value
                )

        with code.when(count.differs(0)):
            end = stream.value + (count << layout.term_bytes - 1)
            for size in (1 << bit for bit in range(layout.chunk.bit_length() - 1)):
                with code.when((count & size).differs(0)):
                    add_chunk(stream.value, size)
                    stream.value += size * layout.term_bytes
            with code.walk(stream, end, layout.chunk * layout.term_bytes) as at:
                add_chunk(at, layout.chunk)
        code.store(row, total.value)
    return program.finish()


def _add_group(layout: GapLayout, at: Pointer, size: int, total: Value, x: Pointer) -> tuple[Value, Pointer]:
    """Up to four terms. Returns the total and the place in x after them."""
    bits, by_words = layout.gap_bits, size == 4 and layout.core.has_dsp
    if by_words:
        gaps = load_word(at)
        if layout.term_bytes == 2 and x.dtype.itemsize <= 2:
            weights = load_word(at + 4)
            pairs = [byte_pair(weights, first) for first in (0, 1)]
            for term, half in enumerate("bbtt"):
                x = pinned(x + field(gaps, 8 * term, 8))
                total = total.intrinsic(f"llvm.arm.smla{half}b", pairs[term % 2], x[0].to(np.int32), total)
            return total, x
    for term in range(size):
        if layout.term_bytes == 2:
            gap, weight = at[term], load_narrow(at.view(np.int8), size + term, layout.core)
        elif by_words:
            gap, weight = field(gaps, 8 * term, bits), signed_field(gaps, 8 * term + bits, 8 - bits)
        else:
            entry = load_narrow(at.view(np.int8), term, layout.core)
            gap, weight = field(entry, 0, bits), entry >> bits
        x = pinned(x + gap)
        total = pinned(total + weight * x[0].to(np.int32))
    return total, x
