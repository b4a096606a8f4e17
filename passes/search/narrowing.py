"""Simulated annealing for hardware: the moves of annealing.py, judged by the bits of the adders."""

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.search.annealing import (
    depths_fit,
    mark_terms,
    try_cancelling,
    try_move,
)
from cse_compiler.passes.search.editing import FIXED, FREE, finish, load
from cse_compiler.passes.search.native import inner, native_unless_tiny, random_below
from cse_compiler.passes.search.shifted_sums import ShiftedSums
from cse_compiler.passes.search.widths import Widths, update_form, weigh_graph, weigh_move, widths_of

_CANCELLING_ODDS = 100_000  # out of 2**20


def adder_bits(sum_list: SumList, input_bits: int) -> int:
    nodes, pool, state = load(ShiftedSums.split(sum_list, shifts=True), seed=0)
    widths = widths_of(nodes, input_bits)
    narrow(nodes, pool, state, np.zeros(len(nodes), np.int64), widths, 0, 0, 0, False, 0)  # only weighs
    return int(widths.sizes["bits"].sum())


@inner
def _judge(
    nodes: Array, pool: Array, state: Array, widths: Widths, owner: int, allowed: int, depth: int
) -> None:
    """Keep the logged edits if they add at most `allowed` bits."""
    added, count = weigh_move(nodes, pool, state, widths, owner)
    keep = added <= allowed and (depth == 0 or depths_fit(nodes, pool, state, depth))
    finish(nodes, pool, state, keep)
    if keep:
        for index in range(count):
            size = widths.sizes[widths.touched[index]]
            size.bits = size.new_bits
    else:
        update_form(nodes, pool, widths, owner)


@native_unless_tiny(lambda nodes, pool, state, marks, widths, work, *_: 2 * work + len(widths.forms))
def narrow(
    nodes: Array,
    pool: Array,
    state: Array,
    marks: Array,
    widths: Widths,
    work: int,
    odds: int,
    bit_odds: int,
    cancel: bool,
    depth: int,
) -> None:
    """Like `anneal`. Besides, a move may cost k bits with probability (bit_odds / 2**20) ** k."""
    weigh_graph(nodes, pool, widths)
    now = state[0]
    now.work = 0
    while now.work < work:
        owner = now.cursor = now.cursor + 1 if now.cursor + 1 < len(nodes) else 0
        node = nodes[owner]
        now.work += 1
        if node.kind == FREE or node.kind == FIXED:
            continue
        mark_terms(nodes, pool, marks, owner, True)
        for _ in range(2 * node.length):
            if node.length == 0 or now.work > 2 * work:
                break
            now.work += 10
            draw, adders = random_below(now.random, 1 << 20), now.adders
            if cancel and draw >= (1 << 20) - _CANCELLING_ODDS:
                allowed = -1
                edited = try_cancelling(nodes, pool, state, marks, owner)
            else:
                allowed = widths.input_bits + 1 if draw < odds else 0
                edited = try_move(nodes, pool, state, marks, owner, draw < odds)
            if not edited:
                continue
            if now.failed or now.adders > adders + (draw < odds):
                finish(nodes, pool, state, False)
            else:
                while allowed >= 0 and random_below(now.random, 1 << 20) < bit_odds:
                    allowed += 1
                _judge(nodes, pool, state, widths, owner, allowed, depth)
            mark_terms(nodes, pool, marks, owner, True)
        mark_terms(nodes, pool, marks, owner, False)
