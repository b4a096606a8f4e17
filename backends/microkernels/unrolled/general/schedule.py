"""Orders a graph's operations so that they fit in registers.

Rows go in blocks whose totals stay in registers. A block sweeps once over the signals that it needs, in
column order, and adds each to all its readers at once, so a signal is loaded once a block.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from cse_compiler.ir.sum_list import SumList


class Term(NamedTuple):
    """Add weight × signal to sum `owner`. Signal columns + s is sum s."""

    owner: int
    signal: int
    weight: float


def segments(sum_list: SumList, block_rows: int, most_terms: int) -> Iterator[list[Term]]:
    """Runs of terms. A value that outlives its segment goes through memory."""
    columns, starts = sum_list.columns, sum_list.starts.tolist()
    sources, weights = sum_list.sources.tolist(), sum_list.weights.tolist()
    last_column = sum_list.column_spans()[1].tolist()
    done = [False] * sum_list.shared

    def terms_of(owner: int) -> list[Term]:
        return [Term(owner, sources[at], weights[at]) for at in range(starts[owner], starts[owner + 1])]

    for first in range(0, sum_list.rows, block_rows):
        readers: dict[int, list[Term]] = defaultdict(list)
        for row in range(first, min(first + block_rows, sum_list.rows)):
            for term in terms_of(sum_list.shared + row):
                readers[term.signal].append(term)
        new_sums, pending = set(), list(readers)
        while pending:
            signal = pending.pop()
            if signal >= columns and not done[signal - columns]:
                done[signal - columns] = True
                new_sums.add(signal)
                pending += [term.signal for term in terms_of(signal - columns)]
        terms: list[Term] = []
        for signal in sorted(new_sums | readers.keys(), key=lambda signal: (last_column[signal], signal)):
            terms += terms_of(signal - columns) if signal in new_sums else []
            terms += readers.get(signal, [])
        for at in range(0, len(terms), most_terms):
            yield terms[at : at + most_terms]
