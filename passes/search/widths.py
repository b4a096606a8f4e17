"""What the annealer's sums cost in hardware: the bits of their adders.

A sum's *form* is its row of coefficients over the inputs, and its *gain* the sum of their sizes. A value of
gain g is ⌈log2 g⌉ bits wider than an input. An adder needs logic from the lowest bit that both operands have
to the top of the wider one. With 8-bit inputs:

    s = a + b            bits 0 to 7        8
    t = s + c            bits 0 to 8        9
    u = t + (d << 4)     bits 4 to 11       8
"""

import math
from typing import NamedTuple

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.passes.search.editing import FIXED, MARK, logged, term_at
from cse_compiler.passes.search.native import inner

_SLOTS = 128  # of a form; further inputs share them, which blurs only the gains of long sums
_SIZE = np.dtype(
    [("gain", np.float64)] + [(name, np.int64) for name in ("bits", "new_bits", "stale", "listed")]
)


class Widths(NamedTuple):
    input_bits: int
    slots: int
    forms: Array  # `slots` coefficients for each node
    sizes: Array  # a record for each node
    touched: Array  # the sums that a move has edited
    path: Array  # the stack of `update_form`
    gains: Array  # of the operands that a tree has still to add, falling
    lows: Array  # their lowest bits


def widths_of(nodes: Array, input_bits: int) -> Widths:
    """Knows only the inputs, until `weigh_graph` has run. A product counts as one more input."""
    fixed = np.flatnonzero(nodes["kind"] == FIXED)
    slots = max(1, min(len(fixed), _SLOTS))
    forms, sizes = np.zeros((len(nodes), slots)), np.zeros(len(nodes), _SIZE)
    forms[fixed, np.arange(len(fixed)) % slots] = sizes["gain"][fixed] = 1
    touched, path = np.zeros((2, len(nodes)), np.int64)
    room = int(nodes["room"].max()) + 1
    return Widths(
        input_bits, slots, forms.ravel(), sizes, touched, path, np.zeros(room), np.zeros(room, np.int64)
    )


@inner
def _set_form(nodes: Array, pool: Array, widths: Widths, owner: int) -> None:
    forms, start = widths.forms, owner * widths.slots
    for slot in range(widths.slots):
        forms[np.uint64(start + slot)] = 0.0
    for index in range(nodes[owner].length):
        term = term_at(nodes, pool, owner, index)
        weight, source = float((1 - 2 * (term & 1)) << ((term & MARK) >> 1)), (term >> 8) * widths.slots
        for slot in range(widths.slots):
            forms[np.uint64(start + slot)] += weight * forms[np.uint64(source + slot)]
    gain = 0.0
    for slot in range(widths.slots):
        gain += abs(forms[np.uint64(start + slot)])
    widths.sizes[owner].gain, widths.sizes[owner].stale = max(gain, 1.0), 0


@inner
def update_form(nodes: Array, pool: Array, widths: Widths, owner: int) -> None:
    """Work out the form of `owner`, after those of the stale sums that it reads."""
    widths.path[0], size = owner, 1
    while size:
        last, waits = widths.path[size - 1], -1
        for index in range(nodes[last].length):
            operand = term_at(nodes, pool, last, index) >> 8
            if widths.sizes[operand].stale:
                waits = operand
        if waits < 0:
            _set_form(nodes, pool, widths, last)
            size -= 1
        else:
            widths.path[size] = waits
            size += 1


@inner
def _insert(gains: Array, lows: Array, count: int, gain: float, low: int) -> None:
    while count and (gains[count - 1] < gain or (gains[count - 1] == gain and lows[count - 1] < low)):
        gains[count], lows[count] = gains[count - 1], lows[count - 1]
        count -= 1
    gains[count], lows[count] = gain, low


@inner
def _tree_bits(nodes: Array, pool: Array, widths: Widths, owner: int) -> int:
    """The bits of a tree that always adds the two smallest operands."""
    gains, lows, length, bits = widths.gains, widths.lows, nodes[owner].length, 0
    for index in range(length):
        term = term_at(nodes, pool, owner, index)
        shift = (term & MARK) >> 1
        _insert(gains, lows, index, widths.sizes[term >> 8].gain * (1 << shift), shift)
    for last in range(length - 1, 0, -1):
        growth = math.frexp(gains[last - 1] - 0.5)[1]  # ⌈log2⌉ of a whole number
        bits += widths.input_bits + growth - max(lows[last - 1], lows[last])
        _insert(gains, lows, last - 1, gains[last - 1] + gains[last], min(lows[last - 1], lows[last]))
    return bits


@inner
def weigh_graph(nodes: Array, pool: Array, widths: Widths) -> None:
    for owner in range(len(nodes)):
        widths.sizes[owner].stale = int(nodes[owner].kind != FIXED and nodes[owner].length > 0)
    for owner in range(len(nodes)):
        if widths.sizes[owner].stale:
            update_form(nodes, pool, widths, owner)
        widths.sizes[owner].bits = _tree_bits(nodes, pool, widths, owner)


@inner
def weigh_move(nodes: Array, pool: Array, state: Array, widths: Widths, owner: int) -> tuple[int, int]:
    """The bits that the logged edits add, and how many sums they touch. Fills `touched` and `new_bits`.

    A move changes the value of no sum but its `owner`; and if of that, it edits all of the readers too.
    """
    count = 0
    for index in range(state[0].edits):
        edited = logged(state, index)[0]
        size = widths.sizes[edited]
        if not size.listed:
            size.listed, widths.touched[count] = 1, edited
            size.stale = int(nodes[edited].length > 0 and (size.bits == 0 or edited == owner))
            count += 1
    added = 0
    for index in range(count):
        edited = widths.touched[index]
        size = widths.sizes[edited]
        if size.stale:
            update_form(nodes, pool, widths, edited)
    for index in range(count):
        edited = widths.touched[index]
        size = widths.sizes[edited]
        size.listed, size.new_bits = 0, _tree_bits(nodes, pool, widths, edited)
        added += size.new_bits - size.bits
    return added, count
