"""The moves of simulated annealing on an adder graph.

A move rewrites one term by an identity that the graph already holds, which costs an adder or two. Then it
shares every pair that the new terms repeat. Most accepted moves cost nothing, and drift across a plateau.

    s = a + b;  y0 = s + c;  y1 = s + d;  y2 = b + c + e;  y3 = s + f        6 adders
    unfold s in y0:          y0 = a + b + c                                  7
    y0 and y2 hold b + c:    t = b + c;  y0 = a + t;  y2 = t + e             6, and another graph
"""

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.passes.search.editing import (
    FIXED,
    LIST_SIZE,
    MARK,
    SHARED,
    add_term,
    holds,
    logged,
    moved,
    new_sum,
    remove_term,
    term_at,
    user_at,
)
from cse_compiler.passes.search.native import inner, random_below

_SHORT = 4  # longer sums are too dear to unfold in one move
_CYCLE_CHECK_STEPS = 200


@inner
def _shift(term: int) -> int:
    return (term & MARK) >> 1


@inner
def mark_terms(nodes: Array, pool: Array, marks: Array, owner: int, on: bool) -> None:
    for index in range(nodes[owner].length):
        term = term_at(nodes, pool, owner, index)
        marks[np.uint64(term >> 8)] = marks[np.uint64(term >> 8)] | 1 << (term & MARK) if on else 0


@inner
def stamp_neighbours(nodes: Array, pool: Array, state: Array, owner: int) -> None:
    """Stamp the sums that read a signal of `owner`. Most do not, and need not be searched for its pairs."""
    stamp = state[0].stamp = state[0].stamp % 2_000_000_000 + 1
    for index in range(nodes[owner].length):
        signal = term_at(nodes, pool, owner, index) >> 8
        state[0].work += nodes[np.uint64(signal)].uses
        for use in range(nodes[np.uint64(signal)].uses):
            nodes[np.uint64(user_at(nodes, pool, signal, use) >> 8)].near = stamp


@inner
def _find_repeat(
    nodes: Array, pool: Array, state: Array, marks: Array, owner: int, term: int, skip: int, stamp: int
) -> tuple[int, int]:
    """A random other place where `term` stands with one of the marked terms of `owner`.

    Returns that place as a user entry of the term's signal, and the partner as it stands there; or -1.
    Unless `stamp` is 0, only sums that bear it are searched.
    """
    found, place, partner = 0, -1, -1
    for use in range(nodes[term >> 8].uses):
        user = user_at(nodes, pool, term >> 8, use)
        other, twin = user >> 8, term & ~MARK | user & MARK
        if other == skip or (other == owner and twin == term):
            continue
        state[0].work += 4 + nodes[np.uint64(other)].length
        if stamp and nodes[np.uint64(other)].near != stamp:
            continue
        for index in range(nodes[np.uint64(other)].length):
            there = term_at(nodes, pool, other, index)
            if marks[np.uint64(there >> 8)] == 0 or there == twin:
                continue
            here = moved(there, _shift(term) - _shift(user), (term ^ user) & 1)
            if here < 0 or marks[there >> 8] >> (here & MARK) & 1 == 0:
                continue
            if other == owner and (here == twin or there == term):
                continue
            found += 1
            if found == 1 or random_below(state[0].random, found) == 0:
                place, partner = user, there
    return place, partner


@inner
def _replace_pair(
    nodes: Array, pool: Array, state: Array, owner: int, first: int, second: int, by: int
) -> None:
    if not (holds(nodes, pool, owner, first) and holds(nodes, pool, owner, second)):
        state[0].failed = 1
    remove_term(nodes, pool, state, owner, first)
    remove_term(nodes, pool, state, owner, second)
    add_term(nodes, pool, state, owner, by)


@inner
def _share(nodes: Array, pool: Array, state: Array, owner: int, term: int, place: int, there: int) -> None:
    """Compute once the pair that `_find_repeat` found."""
    other, twin = place >> 8, term & ~MARK | place & MARK
    apart, opposite = _shift(term) - _shift(place), (term ^ place) & 1
    here = moved(there, apart, opposite)
    if not (holds(nodes, pool, owner, term) and holds(nodes, pool, owner, here)):
        return  # one of them has merged with a neighbour since
    if nodes[other].length == 2 and apart >= 0:
        _replace_pair(nodes, pool, state, owner, term, here, moved(other << 8, apart, opposite))
    elif nodes[owner].length == 2 and apart <= 0:
        _replace_pair(nodes, pool, state, other, twin, there, moved(owner << 8, -apart, opposite))
    else:
        new = new_sum(nodes, state)
        if new < 0:
            return
        common, tasks = min(_shift(twin), _shift(there)), state[0].tasks
        add_term(nodes, pool, state, new, moved(twin, -common, 0))
        add_term(nodes, pool, state, new, moved(there, -common, 0))
        _replace_pair(nodes, pool, state, other, twin, there, moved(new << 8, common, 0))
        state[0].tasks = tasks  # any longer repeat is found from `owner`'s side
        _replace_pair(nodes, pool, state, owner, term, here, moved(new << 8, common + apart, opposite))


@inner
def _dissolve_if_unshared(nodes: Array, pool: Array, state: Array, signal: int) -> None:
    """Delete a sum that nothing reads, and merge one that is read once into its reader."""
    node = nodes[signal]
    if node.kind != SHARED or node.uses > 1:
        return
    user = user_at(nodes, pool, signal, 0) if node.uses else -1
    if user >= 0:
        reader = nodes[user >> 8]
        if reader.kind == FIXED or reader.length + node.length > reader.room:
            return
        remove_term(nodes, pool, state, user >> 8, signal << 8 | user & MARK)
    while node.length and not state[0].failed:
        term = term_at(nodes, pool, signal, 0)
        remove_term(nodes, pool, state, signal, term)
        if user >= 0:
            add_term(nodes, pool, state, user >> 8, moved(term, _shift(user), user & 1))


@inner
def _settle(nodes: Array, pool: Array, state: Array, marks: Array, skip: int) -> None:
    """Share what the new terms repeat and dissolve what lost its readers, until neither is left."""
    now, checked = state[0], 0
    while not now.failed and (now.tasks or checked < now.edits):
        if now.tasks:
            now.tasks -= 1
            owner, term = now.todo[now.tasks] >> 32, now.todo[now.tasks] & 0xFFFFFFFF
            mark_terms(nodes, pool, marks, owner, True)
            place, there = -1, -1
            if marks[term >> 8] >> (term & MARK) & 1:
                place, there = _find_repeat(nodes, pool, state, marks, owner, term, skip, 0)
            mark_terms(nodes, pool, marks, owner, False)
            now.work += 8 + nodes[owner].length
            if place >= 0:
                _share(nodes, pool, state, owner, term, place, there)
        else:
            _, term, added = logged(state, checked)
            checked += 1
            if not added:
                _dissolve_if_unshared(nodes, pool, state, term >> 8)


@inner
def _may_read(nodes: Array, pool: Array, state: Array, owner: int, signal: int) -> bool:
    """Whether `signal` surely does not depend on `owner`."""
    if nodes[owner].uses == 0:
        return True
    now = state[0]
    now.visit = now.visit % 2_000_000_000 + 1
    now.stack[0], size, steps = signal, 1, 0
    while size:
        size -= 1
        reached = now.stack[size]
        steps += nodes[reached].length
        now.work += 2 * nodes[reached].length
        if reached == owner or steps > _CYCLE_CHECK_STEPS:
            return False
        for index in range(nodes[reached].length):
            operand = term_at(nodes, pool, reached, index) >> 8
            if nodes[operand].seen != now.visit:
                nodes[operand].seen, now.stack[size] = now.visit, operand
                size += 1
    return True


@inner
def depths_fit(nodes: Array, pool: Array, state: Array, limit: int) -> bool:
    """Bring the depths up to date after the logged edits; if one passes `limit`, put them back."""
    now = state[0]
    for index in range(now.edits):
        now.stack[index] = logged(state, index)[0]
    size, changed = now.edits, 0
    while size:
        size -= 1
        number = now.stack[size]
        node, load, depth = nodes[number], 0, 0
        for index in range(node.length):
            load = min(load + (1 << nodes[term_at(nodes, pool, number, index) >> 8].depth), 1 << 61)
        while 1 << depth < load:
            depth += 1
        now.work += 4 + node.length
        if depth == node.depth:
            continue
        if depth > limit or changed == LIST_SIZE or size + node.uses > LIST_SIZE:
            for index in range(changed - 1, -1, -1):
                nodes[now.old_depths[index] >> 8].depth = now.old_depths[index] & MARK
            return False
        now.old_depths[changed], node.depth = number << 8 | node.depth, depth
        changed += 1
        for index in range(node.uses):
            now.stack[size] = user_at(nodes, pool, number, index) >> 8
            size += 1
    return True


@inner
def rewrite_term(
    nodes: Array,
    pool: Array,
    state: Array,
    marks: Array,
    owner: int,
    term: int,
    by: int,
    mark: int,
    uphill: bool,
) -> bool:
    """Add ±(terms of `by` − `by`), which is zero and cancels `term`, to `owner`; `mark` is the ± and a shift.

    Unless the move may go `uphill`, it starts only if one of the new terms repeats a pair.
    """
    now, count = state[0], 0
    length = nodes[by].length
    first = random_below(now.random, length + 1)
    for step in range(length + 1):
        index = first + step - (length + 1 if first + step > length else 0)
        new = moved(term_at(nodes, pool, by, index) if index < length else by << 8 | 1, mark >> 1, mark & 1)
        if new < 0:
            return False
        if new != term ^ 1:
            now.fresh[count] = new
            count += 1
    place, there, lead, merges = -1, -1, -1, False
    marks[term >> 8] ^= 1 << (term & MARK)
    for index in range(count):
        lead = now.fresh[index]
        merges |= marks[lead >> 8] >> (lead & MARK & ~1) & 3 != 0
        place, there = _find_repeat(nodes, pool, state, marks, owner, lead, by, now.stamp)
        if place >= 0 and place >> 8 != owner:
            break
        place = -1
    marks[term >> 8] ^= 1 << (term & MARK)
    if place < 0 and not (uphill or merges):
        return False
    if by != term >> 8 and not _may_read(nodes, pool, state, owner, by):
        return False
    mark_terms(nodes, pool, marks, owner, False)
    remove_term(nodes, pool, state, owner, term)
    for index in range(count):
        add_term(nodes, pool, state, owner, now.fresh[index])
    if place >= 0 and not merges:
        _share(nodes, pool, state, owner, lead, place, there)
    _settle(nodes, pool, state, marks, by if place < 0 and not merges else -1)
    return True


@inner
def push_out(nodes: Array, pool: Array, state: Array, marks: Array, owner: int, term: int) -> bool:
    """Move a term of a shared sum into each of its readers."""
    for use in range(nodes[owner].uses):
        if nodes[user_at(nodes, pool, owner, use) >> 8].kind == FIXED:
            return False
    mark_terms(nodes, pool, marks, owner, False)
    remove_term(nodes, pool, state, owner, term)
    for use in range(nodes[owner].uses):
        user = user_at(nodes, pool, owner, use)
        add_term(nodes, pool, state, user >> 8, moved(term, _shift(user), user & 1))
    _settle(nodes, pool, state, marks, -1)
    return True


@inner
def share_repeat(nodes: Array, pool: Array, state: Array, marks: Array, owner: int, term: int) -> bool:
    place, there = _find_repeat(nodes, pool, state, marks, owner, term, -1, 0)
    if place < 0:
        return False
    mark_terms(nodes, pool, marks, owner, False)
    _share(nodes, pool, state, owner, term, place, there)
    _settle(nodes, pool, state, marks, -1)
    return True


@inner
def try_move(nodes: Array, pool: Array, state: Array, marks: Array, owner: int, uphill: bool) -> bool:
    """Start one random move on the marked `owner`. True if it made edits; then the marks are cleared."""
    random, node = state[0].random, nodes[owner]
    term = term_at(nodes, pool, owner, random_below(random, node.length))
    signal, kind = nodes[term >> 8], random_below(random, 16)
    if kind == 0:
        return share_repeat(nodes, pool, state, marks, owner, term)
    if kind < 5 and node.kind == SHARED and node.length > 2 and node.uses <= 3:
        return push_out(nodes, pool, state, marks, owner, term)
    if signal.kind == FIXED or signal.length > _SHORT:
        return False
    return rewrite_term(nodes, pool, state, marks, owner, term, term >> 8, term & MARK, uphill)


@inner
def try_cancelling(nodes: Array, pool: Array, state: Array, marks: Array, owner: int) -> bool:
    """Like `try_move`: write a term as a sum that holds it, less that sum's other terms."""
    random = state[0].random
    term = term_at(nodes, pool, owner, random_below(random, nodes[owner].length))
    user = user_at(nodes, pool, term >> 8, random_below(random, nodes[term >> 8].uses))
    by = user >> 8
    if by == owner or nodes[by].kind == FIXED or nodes[by].length > 3 or _shift(user) > _shift(term):
        return False
    mark = (_shift(term) - _shift(user)) << 1 | (term ^ user ^ 1) & 1
    return rewrite_term(nodes, pool, state, marks, owner, term, by, mark, False)
