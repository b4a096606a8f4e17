"""The inner loops of the paper's Algorithm 1."""

from typing import NamedTuple

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.passes.search.native import inner, native, random_below


class Columns(NamedTuple):
    """What is left of T, by column. A column's entries are sorted by value."""

    start: Array
    length: Array
    row: Array
    value: Array  # the number of the (column, weight) product
    term: Array  # the entry's position in the sum_list
    at_row: Array  # scratch: for each row, the marked column's entry, or -1
    times: Array  # scratch: for each value, a count; zero between calls
    chosen: Array  # scratch: for each value, the CSE that it is forming, or -1


@inner
def _mark(columns: Columns, column: int, on: bool) -> None:
    for at in range(columns.start[column], columns.start[column] + columns.length[column]):
        columns.at_row[columns.row[np.uint64(at)]] = at if on else -1


@inner
def _run_end(columns: Columns, at: int, end: int) -> int:
    value = columns.value[at]
    while at < end and columns.value[np.uint64(at)] == value:
        at += 1
    return at


@inner
def pair_gain(columns: Columns, first: int, second: int, seen: Array) -> int:
    """The sum of z - 1 over the value pairs of two columns."""
    _mark(columns, first, True)
    gain, at = 0, columns.start[second]
    end = at + columns.length[second]
    while at < end:
        stop, found = _run_end(columns, at, end), 0
        for entry in range(at, stop):
            partner = columns.at_row[columns.row[np.uint64(entry)]]
            seen[found] = partner
            found += partner >= 0
        for partner in seen[:found]:
            gain += columns.times[columns.value[partner]]
            columns.times[columns.value[partner]] = 1
        for partner in seen[:found]:
            columns.times[columns.value[partner]] = 0
        at = stop
    _mark(columns, first, False)
    return gain


@native
def score_pairs(columns: Columns, order: Array, gains: Array, seen: Array) -> None:
    for pair in range(len(gains)):
        gains[pair] = pair_gain(columns, order[2 * pair], order[2 * pair + 1], seen)


@native
def improve_pairs(
    columns: Columns, order: Array, gains: Array, seen: Array, attempts: int, random: Array
) -> None:
    """Exchange two columns of different pairs, and keep the exchange unless the gain falls."""
    for _ in range(attempts if len(gains) > 1 else 0):
        one = random_below(random, len(order))
        other = (one // 2 * 2 + 2 + random_below(random, len(order) - 2)) % len(order)
        gain_one = pair_gain(columns, order[other], order[one ^ 1], seen)
        gain_other = pair_gain(columns, order[one], order[other ^ 1], seen)
        if gain_one + gain_other >= gains[one // 2] + gains[other // 2]:
            order[one], order[other] = order[other], order[one]
            gains[one // 2], gains[other // 2] = gain_one, gain_other


@inner
def eliminate(columns: Columns, first: int, second: int, cse_of: Array, count: int) -> int:
    """Give each repeated value pair a number, from `count` up, and take its entries out of T.

    `cse_of[term]` becomes 2 × that number, plus 1 for the second column. Returns the new count.
    """
    _mark(columns, first, True)
    at = columns.start[second]
    end = at + columns.length[second]
    while at < end:
        stop = _run_end(columns, at, end)
        for phase in range(3):  # count, assign, clear
            for entry in range(at, stop):
                partner = columns.at_row[columns.row[entry]]
                if partner < 0:
                    continue
                value = columns.value[partner]
                if phase == 0:
                    columns.times[value] += 1
                elif phase == 2:
                    columns.times[value], columns.chosen[value] = 0, -1
                elif columns.times[value] > 1:
                    if columns.chosen[value] < 0:
                        columns.chosen[value], count = count, count + 1
                    cse_of[columns.term[partner]] = 2 * columns.chosen[value]
                    cse_of[columns.term[entry]] = 2 * columns.chosen[value] + 1
        at = stop
    _mark(columns, first, False)
    for column in (first, second):
        kept = columns.start[column]
        for entry in range(kept, kept + columns.length[column]):
            if cse_of[columns.term[entry]] < 0:
                columns.row[kept], columns.value[kept] = columns.row[entry], columns.value[entry]
                columns.term[kept] = columns.term[entry]
                kept += 1
        columns.length[column] = kept - columns.start[column]
    return count


@native
def eliminate_pairs(columns: Columns, order: Array, gains: Array, cse_of: Array, count: int) -> int:
    for pair in range(len(gains)):
        if gains[pair]:
            count = eliminate(columns, order[2 * pair], order[2 * pair + 1], cse_of, count)
    return count
