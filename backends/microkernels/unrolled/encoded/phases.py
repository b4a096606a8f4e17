"""Cuts a graph into phases, each with few enough signals for an encoder's slots.

A phase computes its signals and adds them to all the rows that read them. So a signal outlives its phase
only if a later shared sum reads it, and the cuts fall where none does, if they can: between panels.
"""

from typing import NamedTuple

import numpy as np

from cse_compiler.base.arrays import Array, starts_of
from cse_compiler.ir.sum_list import SumList


class Phases(NamedTuple):
    signals: list[list[int]]  # of each phase, operands first
    phase_of: Array  # by signal
    last_phase: Array  # by signal: of the last shared sum that reads it, or -1


def phases_of(sum_list: SumList, most_slots: int) -> Phases:
    end = sum_list.first_row_term
    operands, readers = sum_list.sources[:end], sum_list.columns + sum_list.owners[:end]
    needed = np.flatnonzero((sum_list.uses > 0) | (np.arange(sum_list.signals) >= sum_list.columns))
    last_column = sum_list.column_spans()[1]
    order = needed[np.argsort(last_column[needed], kind="stable")]
    position = np.zeros(sum_list.signals, np.int64)
    position[order] = np.arange(len(order))
    opened, closed = (np.bincount(position[ends], minlength=len(order)) for ends in (operands, readers))
    crossing = starts_of(opened - closed)  # the edges that a cut before each position would part

    signals: list[list[int]] = []
    phase_of, first = np.zeros(sum_list.signals, np.int64), 0
    while first < len(order):
        stop = min(first + most_slots, len(order))
        clean = np.flatnonzero(crossing[first + most_slots // 3 : stop + 1] == 0)
        stop = first + most_slots // 3 + int(clean[-1]) if len(clean) else stop
        phase_of[order[first:stop]] = len(signals)
        signals.append(np.sort(order[first:stop]).tolist())
        first = stop
    last_phase = np.full(sum_list.signals, -1)
    np.maximum.at(last_phase, operands, phase_of[readers])
    return Phases(signals, phase_of, last_phase)
