"""The annealer that lowers the number of adders: which moves it tries, and which it keeps.

Nearly all moves that succeed cost nothing. Of those it prefers the ones that leave more pairs of terms inside
sums, that is, few and long sums: every such pair is a chance of a repeat, and a repeat saves an adder.
"""

from cse_compiler.base.arrays import Array
from cse_compiler.passes.search.annealing import (
    depths_fit,
    mark_terms,
    push_out,
    rewrite_term,
    share_repeat,
    stamp_neighbours,
    try_cancelling,
)
from cse_compiler.passes.search.editing import FIXED, FREE, MARK, SHARED, finish, term_at
from cse_compiler.passes.search.native import inner, native_unless_tiny, random_below

_CANCELLING_ODDS = 50_000  # out of 2**20
_LOST_PAIR_ODDS = 220  # out of 256: that a free move is kept, for each pair that it loses
_PAIR_TURNS = 5  # a sum of two terms has few moves, and takes part in one sweep of this many
_LONGEST_UNFOLDED, _MOST_PUSHED = 8, 5


@inner
def _try_term(
    nodes: Array, pool: Array, state: Array, marks: Array, owner: int, term: int, uphill: bool
) -> bool:
    """Start a move on a term of the marked `owner`. True if it made edits; then the marks are cleared."""
    node, signal, kind = nodes[owner], nodes[term >> 8], random_below(state[0].random, 64)
    if kind == 0:
        return share_repeat(nodes, pool, state, marks, owner, term)
    if kind < 40 and node.kind == SHARED and node.length > 2 and node.uses <= _MOST_PUSHED:
        return push_out(nodes, pool, state, marks, owner, term)
    if signal.kind == FIXED or signal.length > _LONGEST_UNFOLDED:
        return False
    return rewrite_term(nodes, pool, state, marks, owner, term, term >> 8, term & MARK, uphill)


@inner
def _stays_crowded(state: Array) -> bool:
    lost = -state[0].crowding
    while lost > 0 and random_below(state[0].random, 256) < _LOST_PAIR_ODDS:
        lost -= 1
    return bool(lost <= 0)


@native_unless_tiny(lambda nodes, pool, state, marks, work, *_: work + len(pool) // 4)
def anneal(
    nodes: Array, pool: Array, state: Array, marks: Array, work: int, odds: int, cancel: bool, depth: int
) -> None:
    """Sweep over the sums for `work` steps. A move may cost one adder with probability odds / 2**20."""
    now = state[0]
    now.work = 0
    while now.work < work:
        owner = now.cursor = now.cursor + 1 if now.cursor + 1 < len(nodes) else 0
        node = nodes[owner]
        now.work += 1
        if node.kind == FREE or node.kind == FIXED:
            continue
        if node.length == 2 and random_below(now.random, _PAIR_TURNS):
            continue
        mark_terms(nodes, pool, marks, owner, True)
        stamp_neighbours(nodes, pool, state, owner)
        for index in range(node.length - 1, -1, -1):
            if index >= node.length or now.work > 2 * work:
                break
            now.work += 10
            term, before = term_at(nodes, pool, owner, index), now.adders
            draw = random_below(now.random, 1 << 20)
            if cancel and draw >= (1 << 20) - _CANCELLING_ODDS:
                # Few cancellations can be undone by a later move, so those that gain nothing would pile up.
                allowed = before - 1
                edited = try_cancelling(nodes, pool, state, marks, owner)
            else:
                allowed = before + (draw < odds)
                edited = _try_term(nodes, pool, state, marks, owner, term, draw < odds)
            if edited:
                keep = not now.failed and now.adders <= allowed
                keep = keep and (now.adders != before or _stays_crowded(state))
                finish(nodes, pool, state, keep and (depth == 0 or depths_fit(nodes, pool, state, depth)))
                mark_terms(nodes, pool, marks, owner, True)
                if keep:
                    stamp_neighbours(nodes, pool, state, owner)
        mark_terms(nodes, pool, marks, owner, False)
