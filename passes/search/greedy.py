"""The two greedy extractions. One is the other's transpose, so they share their lists and their counting.

Each list keeps an upper bound on its best overlap with any other. Overlaps never grow, so only the list
with the highest bound is ever recounted. Ties go to the lowest numbers, and to equal signs.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cse_compiler.base.arrays import Array, owners_of, ranges, starts_of
from cse_compiler.base.progress import progress
from cse_compiler.passes.search.native import inner, native_unless_tiny
from cse_compiler.passes.search.shifted_sums import ShiftedSums

_SLICE = 20_000_000  # counting steps between two returns to Python
_NUMBER = (1 << 32) - 1


class Lists(NamedTuple):
    """One list for each number. An entry is (other number << low) | (shift << 1) | negated."""

    start: Array
    length: Array
    pool: Array


class Extraction(NamedTuple):
    terms: Lists  # by owner
    users: Lists  # by signal
    bounds: Array  # a tournament tree over (bound << 32) | ~number
    counts: Array  # offset by `state.floor`, so that they never need clearing
    held: Array
    state: Array


_STATE = np.dtype([(name, np.int64) for name in ("low", "reach", "least", "next", "last", "floor", "work")])


def top_down(sums: ShiftedSums, least: int = 2, most: int | None = None) -> ShiftedSums:
    """Share the commonest pair while it occurs `least` times, at most `most` times over."""
    return _run("top-down", _top_down_slice, sums, least, most)


def bottom_up(sums: ShiftedSums) -> ShiftedSums:
    return _run("bottom-up", _bottom_up_slice, sums, 2, None)


def _run(
    label: str, step: Callable[[Extraction], bool], sums: ShiftedSums, least: int, most: int | None
) -> ShiftedSums:
    reach = int(sums.shifts.max(initial=0))
    low = 1 + (2 * reach).bit_length()
    capacity = sums.count + (len(sums.owners) if most is None else most)
    marks = sums.shifts << 1 | sums.negated
    terms = _lists(sums.owners, sums.signals << low | marks, capacity, low)
    users = _lists(sums.signals, sums.owners << low | marks, capacity, low)
    state = np.array([(low, reach, least, sums.count, capacity, 0, 0)], _STATE)
    search = Extraction(
        terms,
        users,
        _tournament((users if step is _top_down_slice else terms).length),
        np.zeros(capacity << low, np.int64),
        np.zeros(capacity + len(sums.owners), np.int64),
        state,
    )
    with progress(label, None, " sums") as bar:
        while not step(search):
            bar.update(int(state["next"][0]) - sums.count - bar.n)
    entries = terms.pool[ranges(terms.start[:-1], terms.length)].astype(np.int64)
    return replace(
        sums,
        owners=owners_of(terms.length),
        signals=entries >> low,
        shifts=(entries & ((1 << low) - 1)) >> 1,
        negated=entries & 1,
    )


def _lists(numbers: Array, entries: Array, capacity: int, low: int) -> Lists:
    length = np.bincount(numbers, minlength=capacity)
    pool = np.zeros(3 * len(entries) + 2, np.uint32 if capacity << low < 2**32 else np.int64)
    pool[: len(entries)] = entries[np.argsort(numbers, kind="stable")]
    return Lists(starts_of(length), length, pool)


def _tournament(bounds: Array) -> Array:
    level = np.zeros(1 << len(bounds).bit_length(), np.int64)
    level[: len(bounds)] = bounds << 32 | (_NUMBER - np.arange(len(bounds)))
    levels = [level]
    while len(levels[-1]) > 1:
        levels.append(np.maximum(levels[-1][::2], levels[-1][1::2]))
    return np.concatenate([levels[-1], *reversed(levels)])


@inner
def _set_bound(tree: Array, number: int, bound: int) -> None:
    at = len(tree) // 2 + number
    tree[at] = bound << 32 | (_NUMBER - number)
    while at > 1:
        at //= 2
        tree[at] = max(tree[2 * at], tree[2 * at + 1])


@inner
def _find(lists: Lists, number: int, entry: int) -> int:
    for at in range(lists.start[number], lists.start[number] + lists.length[number]):
        if lists.pool[np.uint64(at)] == entry:
            return at
    return -1


@inner
def _remove(lists: Lists, number: int, entry: int) -> None:
    at = _find(lists, number, entry)
    lists.length[number] -= 1
    lists.pool[at] = lists.pool[lists.start[number] + lists.length[number]]


@inner
def _append(lists: Lists, number: int, entry: int) -> None:
    lists.pool[lists.start[number] + lists.length[number]] = entry
    lists.length[number] += 1


@inner
def _link(search: Extraction, owner: int, signal: int, mark: int) -> None:
    low = search.state[0].low
    _append(search.terms, owner, signal << low | mark)
    _append(search.users, signal, owner << low | mark)


@inner
def _unlink(search: Extraction, owner: int, signal: int, mark: int) -> None:
    low = search.state[0].low
    _remove(search.terms, owner, signal << low | mark)
    _remove(search.users, signal, owner << low | mark)


@inner
def _new_number(search: Extraction, terms: int, users: int) -> int:
    """A number whose two lists have this much room."""
    number: int = search.state[0].next
    search.state[0].next += 1
    search.terms.start[number + 1] = search.terms.start[number] + terms
    search.users.start[number + 1] = search.users.start[number] + users
    return number


@inner
def _best_overlap(search: Extraction, near: Lists, far: Lists, number: int) -> tuple[int, int]:
    """Count what shares a `far` list with `number`. Returns the top count and its entry, relative to ours."""
    state, counts = search.state[0], search.counts
    low, pool = state.low, far.pool
    itself = number << low | state.reach << 1
    floor = state.floor = state.floor + (1 << 30)
    best, best_key = floor + 1, -1
    for at in range(near.start[number], near.start[number] + near.length[number]):
        entry = np.int64(near.pool[at])
        other, sign = entry >> low, entry & 1
        offset = (state.reach << 1) - (entry & ((1 << low) - 2))
        state.work += far.length[other]
        for position in range(far.start[other], far.start[other] + far.length[other]):
            key = (np.int64(pool[np.uint64(position)]) ^ sign) + offset
            count = max(counts[np.uint64(key)], floor) + 1
            counts[np.uint64(key)] = count
            if count >= best and key != itself and (count > best or key < best_key):
                best, best_key = count, key
    return best - floor, best_key


@inner
def _next_best(search: Extraction, near: Lists, far: Lists) -> tuple[int, int, int]:
    """The best (number, partner entry, count); count is 0 when the search is over and -1 after a slice."""
    state = search.state[0]
    while state.work < _SLICE:
        bound, number = search.bounds[1] >> 32, _NUMBER - (search.bounds[1] & _NUMBER)
        if bound < state.least or state.next == state.last:
            return 0, 0, 0
        count, key = _best_overlap(search, near, far, number)
        if count >= bound:
            return number, key, count
        _set_bound(search.bounds, number, count)
    state.work = 0
    return 0, 0, -1


def _rough_steps(search: Extraction) -> int:
    terms = int(search.terms.length.sum())
    return terms * terms + len(search.counts) + 500


@native_unless_tiny(_rough_steps)
def _top_down_slice(search: Extraction) -> bool:
    low, reach = search.state[0].low, search.state[0].reach
    marks = (1 << low) - 1
    while True:
        first, key, count = _next_best(search, search.users, search.terms)
        if count <= 0:
            return count == 0
        second, apart, opposite = key >> low, ((key & marks) >> 1) - reach, key & 1
        new = _new_number(search, 2, count)
        occurrences = search.users.length[first]
        for at in range(occurrences):
            search.held[at] = search.users.pool[search.users.start[first] + at]
        for at in range(occurrences):
            owner, mark = search.held[at] >> low, search.held[at] & marks
            other_mark = (mark ^ opposite) + 2 * apart
            if other_mark < 0 or _find(search.terms, owner, second << low | other_mark) < 0:
                continue
            if first == second and _find(search.terms, owner, first << low | mark) < 0:
                continue  # already taken as the second half of an overlapping pair
            _unlink(search, owner, first, mark)
            _unlink(search, owner, second, other_mark)
            _link(search, owner, new, mark + 2 * min(apart, 0))
        # The pair now occurs nowhere else, so the new sum need not be listed as a user.
        _append(search.terms, new, first << low | max(-apart, 0) << 1)
        _append(search.terms, new, second << low | max(apart, 0) << 1 | opposite)
        _set_bound(search.bounds, new, count)


@native_unless_tiny(_rough_steps)
def _bottom_up_slice(search: Extraction) -> bool:
    terms, users, held = search.terms, search.users, search.held
    while True:
        first, key, size = _next_best(search, terms, users)
        if size <= 0:
            return size == 0
        new = _new_number(search, size, 0)
        for at in range(terms.start[first], terms.start[first] + terms.length[first]):
            entry = int(np.int64(terms.pool[at]))
            if _find(users, entry >> 1, key ^ (entry & 1)) >= 0:
                _append(terms, new, entry)
        pattern = terms.pool[terms.start[new] : terms.start[new] + size]

        _best_overlap(search, terms, users, new)
        lead, holders = np.int64(pattern[0]), 0
        for at in range(users.start[lead >> 1], users.start[lead >> 1] + users.length[lead >> 1]):
            holder = np.int64(users.pool[at]) ^ (lead & 1)
            if search.counts[holder] == search.state[0].floor + size:
                held[holders] = holder
                holders += 1
        users.start[new + 1] += holders
        for holder in held[:holders]:
            for stored in pattern:
                term = int(np.int64(stored))
                _unlink(search, holder >> 1, term >> 1, (term ^ holder) & 1)
            _link(search, holder >> 1, new, holder & 1)
        for stored in pattern:
            term = int(np.int64(stored))
            _append(users, term >> 1, new << 1 | term & 1)
        _set_bound(search.bounds, new, size)
