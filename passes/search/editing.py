"""An adder graph that native code can edit in place and roll back: the state of the annealer.

A term is (signal << 8) | (shift << 1) | negated; a user entry is the same with the owner's number.
Lists have fixed room. An edit that does not fit sets `failed`, and the caller rolls back.

If sum 9 holds -(x5 << 2), its term list has 5·256 + 2·2 + 1 = 1285, and the user list of x5 has
9·256 + 5 = 2309. The low byte, `term & MARK`, is the same in both. So `term ^ 1` negates, `term + 2`
doubles, and `term >> 8` is the other end of the edge. Both lists lie in `pool`, and every edit changes both.
"""

from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import Array, owners_of, ranges, ranks_within, starts_of
from cse_compiler.base.errors import CompileError
from cse_compiler.passes.search.native import Seed, inner, random_state
from cse_compiler.passes.search.shifted_sums import MAX_SHIFT, ShiftedSums

FREE, SHARED, ROW, FIXED = range(4)  # FIXED: an input or a product
MARK = 255
LIST_SIZE = 1024
_SPARE_ROOM = 14
_CROWDED = 16  # `crowding` counts the pairs that a move adds within sums, up to this many for a term
MAX_SIGNALS = 1 << 23

_NODE = np.dtype(
    [
        (name, np.int32)
        for name in ("length", "uses", "room", "user_room", "kind", "depth", "next_free", "seen", "near")
    ]
    + [("terms", np.uint64), ("users", np.uint64)],
    align=True,
)
_STATE = np.dtype(
    [(name, np.int64) for name in ("adders", "failed", "free", "edits", "tasks", "work", "cursor", "visit")]
    + [(name, np.int64, LIST_SIZE) for name in ("log", "todo", "stack", "fresh", "old_depths")]
    + [("stamp", np.int64), ("crowding", np.int64), ("random", np.uint64, 1)],
    align=True,
)


def load(sums: ShiftedSums, seed: Seed) -> tuple[Array, Array, Array]:
    """The (nodes, pool, state) that the functions below edit."""
    base = sums.base
    count = sums.count + base.shared // 4 + min(len(sums.owners) // 2, 1024 + 8 * base.rows) + 16
    if count > MAX_SIGNALS:
        raise CompileError(f"refine handles {MAX_SIGNALS:,} signals and this graph has more; use top-down")
    nodes = np.zeros(count, _NODE)
    nodes["kind"][: sums.count] = FIXED
    nodes["kind"][base.columns : base.signals] = SHARED
    nodes["kind"][base.signals : sums.first_product] = ROW
    nodes["next_free"] = np.append(np.arange(1, count), -1)
    nodes["length"] = np.bincount(sums.owners, minlength=count)
    nodes["uses"] = np.bincount(sums.signals, minlength=count)
    nodes["room"] = 2 * nodes["length"] + np.where(nodes["kind"] == FIXED, 0, _SPARE_ROOM)
    nodes["user_room"] = 2 * nodes["uses"] + _SPARE_ROOM
    starts = starts_of(nodes["room"] + nodes["user_room"])
    nodes["terms"], nodes["users"] = starts[:-1], starts[:-1] + nodes["room"]

    pool = np.zeros(starts[-1], np.int32)
    marks = sums.shifts << 1 | sums.negated
    for field, keys, others in ("terms", sums.owners, sums.signals), ("users", sums.signals, sums.owners):
        order = np.argsort(keys, kind="stable")
        at = nodes[field][keys[order]].astype(np.int64) + ranks_within(keys[order])
        pool[at] = (others << 8 | marks)[order]
    state = np.zeros(1, _STATE)
    state["adders"], state["free"], state["random"] = base.adders, sums.count, random_state(seed)
    return nodes, pool, state


def unload(sums: ShiftedSums, nodes: Array, pool: Array) -> ShiftedSums:
    terms = pool[ranges(nodes["terms"].astype(np.int64), nodes["length"])].astype(np.int64)
    owners = owners_of(nodes["length"])
    return replace(sums, owners=owners, signals=terms >> 8, shifts=(terms & MARK) >> 1, negated=terms & 1)


@inner
def term_at(nodes: Array, pool: Array, owner: int, index: int) -> int:
    return int(np.int64(pool[nodes[np.uint64(owner)].terms + np.uint64(index)]))


@inner
def user_at(nodes: Array, pool: Array, signal: int, index: int) -> int:
    return int(np.int64(pool[nodes[np.uint64(signal)].users + np.uint64(index)]))


@inner
def holds(nodes: Array, pool: Array, owner: int, term: int) -> bool:
    found = False
    for index in range(nodes[owner].length):
        found |= term_at(nodes, pool, owner, index) == term
    return found


@inner
def moved(term: int, shift: int, negate: int) -> int:
    """`term` shifted further and perhaps negated, or -1 if the shift leaves its range."""
    return (term ^ negate) + 2 * shift if 0 <= ((term & MARK) >> 1) + shift <= MAX_SHIFT else -1


@inner
def _delete(pool: Array, start: np.uint64, length: int, entry: int) -> None:
    at = start
    while pool[at] != entry:
        at += np.uint64(1)
    pool[at] = pool[start + np.uint64(length - 1)]


@inner
def _apply(nodes: Array, pool: Array, state: Array, owner: int, term: int, adding: bool) -> None:
    node, signal = nodes[owner], nodes[term >> 8]
    user = owner << 8 | term & MARK
    if adding:
        state[0].adders += node.length > 0
        pool[node.terms + np.uint64(node.length)], pool[signal.users + np.uint64(signal.uses)] = term, user
        node.length += 1
        signal.uses += 1
    else:
        _delete(pool, node.terms, node.length, term)
        _delete(pool, signal.users, signal.uses, user)
        node.length -= 1
        signal.uses -= 1
        state[0].adders -= node.length > 0


@inner
def _edit(nodes: Array, pool: Array, state: Array, owner: int, term: int, adding: bool) -> None:
    now = state[0]
    full = adding and (
        nodes[owner].length == nodes[owner].room or nodes[term >> 8].uses == nodes[term >> 8].user_room
    )
    if full or now.failed or now.edits == LIST_SIZE:
        now.failed = 1
        return
    length = nodes[owner].length
    now.crowding += min(length, _CROWDED) if adding else -min(length - 1, _CROWDED)
    _apply(nodes, pool, state, owner, term, adding)
    now.log[now.edits] = owner << 33 | term << 1 | adding
    now.edits += 1
    now.work += 8


@inner
def remove_term(nodes: Array, pool: Array, state: Array, owner: int, term: int) -> None:
    _edit(nodes, pool, state, owner, term, False)


@inner
def add_term(nodes: Array, pool: Array, state: Array, owner: int, term: int) -> None:
    """Add a term and note it as a task. It merges with a neighbour where it can: a − a, a + a, 2a − a."""
    now = state[0]
    while term >= 0 and not now.failed:
        twin = -1
        for index in range(nodes[owner].length):
            other = term_at(nodes, pool, owner, index)
            if other >> 8 == term >> 8 and (
                other | 1 == term | 1 or (twin < 0 and abs((other ^ 1) - term) == 2)
            ):
                twin = other
        if twin < 0:
            _edit(nodes, pool, state, owner, term, True)
            if now.tasks < LIST_SIZE:
                now.todo[now.tasks] = owner << 32 | term
                now.tasks += 1
            return
        remove_term(nodes, pool, state, owner, twin)
        if twin == term ^ 1:
            return
        term = moved(term, 1, 0) if twin == term else max(term, twin) - 2
    now.failed = 1


@inner
def new_sum(nodes: Array, state: Array) -> int:
    number: int = state[0].free
    if number < 0 or state[0].failed:
        state[0].failed = 1
        return -1
    state[0].free = nodes[number].next_free
    nodes[number].kind = SHARED
    return number


@inner
def logged(state: Array, index: int) -> tuple[int, int, bool]:
    """Edit number `index` as (owner, term, whether it was added)."""
    entry = state[0].log[index]
    return entry >> 33, entry >> 1 & 0xFFFFFFFF, entry & 1 == 1


@inner
def finish(nodes: Array, pool: Array, state: Array, keep: bool) -> None:
    """Keep or undo the logged edits, and recycle the sums that are left without terms or users."""
    now = state[0]
    if not keep:
        for index in range(now.edits - 1, -1, -1):
            owner, term, added = logged(state, index)
            _apply(nodes, pool, state, owner, term, not added)
    for index in range(now.edits):
        owner = logged(state, index)[0]
        node = nodes[owner]
        if node.kind == SHARED and node.length == 0 and node.uses == 0:
            node.kind, node.next_free, now.free = FREE, now.free, owner
    now.edits = now.tasks = now.failed = now.crowding = 0
