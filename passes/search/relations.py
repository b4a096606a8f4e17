"""A search over the values that a small graph computes, with no regard to how it is wired.

A value is a vector of coefficients, up to sign and a power of two. A *relation* is a ± b = ±2**k·c.
A set of values is a graph if relations lead from the inputs to every member, and each member costs one adder.
A move adds a value and drops the helpers that the set can then do without. Any relation may serve in any
direction, so rows come to be computed from other rows, through whatever cancels.

    y0 = a + b;  y1 = c + d;  y2 = y0 + y1;  h = y0 - c;  y3 = h - d        5 adders
    y3 = y0 - y1 is a relation too, so h is spare                          4
"""

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.passes.search.native import inner, native_unless_tiny, random_below

FREE, INPUT, ROW, HELPER = range(4)
MAX_VALUES, MAX_COLUMNS, MAX_SHIFT = 512, 64, 3
_MAX_RELATIONS = 48
_BUCKETS = 1 << 15
_DERIVES = (
    1 << 20
)  # a relation is first | second << 10, with this bit if the two give the value that lists it

VALUE = np.dtype(
    [(name, np.int32) for name in ("kind", "degree", "parents")]
    + [("relations", np.int32, _MAX_RELATIONS), ("vector", np.int32, MAX_COLUMNS)],
    align=True,
)
STATE = np.dtype(
    [(name, np.int64) for name in ("count", "inputs", "shift", "halves", "largest", "work", "stamp")]
    # `order` has every value after its parents, and then the free places.
    + [
        (name, np.int64, MAX_VALUES)
        for name in ("order", "hashes", "lost", "waiting", "found", "via", "near")
    ]
    + [("random", np.uint64, 1)]
    # A hash table of each value's multiples. An entry is 1 + 4·value + shift.
    + [("heads", np.int16, _BUCKETS), ("links", np.int16, 4 * MAX_VALUES + 1)],
    align=True,
)


@inner
def _bucket(size: int) -> np.uint64:
    return np.uint64((size ^ size >> 15) & _BUCKETS - 1)


@inner
def _look_up(state: Array, hashed: int) -> int:
    """4·value + shift of the multiple that has this hash, up to sign; or -1."""
    now = state[0]
    entry = int(now.heads[_bucket(abs(hashed))])
    while entry and abs(now.hashes[entry - 1 >> 2]) << (entry - 1 & 3) != abs(hashed):
        entry = int(now.links[entry])
    return entry - 1


@inner
def _relate(values: Array, state: Array, first: int, sign: int, second: int, total: int, shift: int) -> None:
    """Note that first + sign·second = ±(total << shift), unless only the hashes agree."""
    now, a, b, c = state[0], values[first], values[second], values[total]
    side = 1 if now.hashes[first] + sign * now.hashes[second] == now.hashes[total] << shift else -1
    for column in range(now.inputs):
        if a.vector[column] + sign * b.vector[column] != side * c.vector[column] << shift:
            return
    if max(a.degree, b.degree, c.degree) + 2 > _MAX_RELATIONS:
        return
    a.relations[a.degree] = second | total << 10 | _DERIVES
    a.degree += 1
    b.relations[b.degree] = first | total << 10 | _DERIVES
    b.degree += 1
    c.relations[c.degree] = first | second << 10 | (_DERIVES if shift == 0 or now.halves else 0)
    c.degree += 1


@inner
def _enter(values: Array, state: Array) -> None:
    """Take in the value at the first free place, with all its relations."""
    now = state[0]
    new = now.order[now.count]
    hashed = now.hashes[new]
    for index in range(now.count):
        other = now.order[index]
        for shift in range(now.shift + 1):
            for sign in range(-1, 2, 2):
                entry = _look_up(state, (hashed << shift) + sign * now.hashes[np.uint64(other)])
                if entry < 0:
                    continue
                third = entry >> 2
                if shift == 0 and (entry & 3 or other < third):
                    _relate(values, state, new, sign, other, third, entry & 3)
                elif entry & 3 == 0 and other < third:
                    same = (hashed << shift) + sign * now.hashes[other] == now.hashes[third]
                    _relate(values, state, third, -sign if same else sign, other, new, shift)
    for shift in range(now.shift + 1):
        bucket = _bucket(abs(hashed) << shift)
        now.links[1 + 4 * new + shift], now.heads[bucket] = now.heads[bucket], 1 + 4 * new + shift
    now.count += 1
    now.work += now.count * (now.shift + 1)


@inner
def _drop_last(values: Array, state: Array) -> None:
    now = state[0]
    now.count -= 1
    gone = now.order[now.count]
    for index in range(2 * values[gone].degree):
        other, kept = values[values[gone].relations[index >> 1] >> 10 * (index & 1) & 1023], 0
        for at in range(other.degree):
            relation = other.relations[at]
            other.relations[kept] = relation
            kept += relation & 1023 != gone and relation >> 10 & 1023 != gone
        other.degree = kept
    values[gone].kind, values[gone].degree, now.lost[gone] = FREE, 0, 0
    for shift in range(now.shift + 1):
        bucket, entry = _bucket(abs(now.hashes[gone]) << shift), 1 + 4 * gone + shift
        before = int(now.heads[bucket])
        if before == entry:
            now.heads[bucket] = now.links[entry]
            continue
        while now.links[before] != entry:
            before = int(now.links[before])
        now.links[before] = now.links[entry]


@inner
def _derive(values: Array, state: Array, count: int) -> bool:
    """Find parents for the first `count` of `waiting`, which are lost. `found` gets them in a valid order."""
    now, left, before = state[0], count, count + 1
    while 0 < left < before:
        before, left, done = left, 0, count - left
        for index in range(before):
            number = now.waiting[index]
            value = values[np.uint64(number)]
            now.work += 2 + value.degree
            for at in range(value.degree):
                relation = value.relations[at]
                if relation >> 20 > now.lost[relation & 1023] | now.lost[relation >> 10 & 1023]:
                    now.lost[number], now.found[done], now.via[done] = 0, number, relation
                    done += 1
                    break
            now.waiting[left] = number
            left += now.lost[number]
    for index in range(left):
        now.lost[now.waiting[index]] = 0
    return left == 0


@inner
def _adopt(values: Array, state: Array, start: int, count: int) -> None:
    """Put what `_derive` found into `order`."""
    now = state[0]
    for index in range(count):
        now.order[start + index], values[now.found[index]].parents = now.found[index], now.via[index]


@inner
def _drop_if_spare(values: Array, state: Array, place: int) -> bool:
    now, count = state[0], 0
    helper = now.order[place]
    now.lost[helper] = 1
    for index in range(place + 1, now.count):
        number = np.uint64(now.order[index])
        parents = values[number].parents
        now.lost[number] = now.lost[parents & 1023] | now.lost[parents >> 10 & 1023]
        now.waiting[count] = number
        count += now.lost[number]
    now.work += 4 + (now.count - place) // 2
    if not _derive(values, state, count):
        now.lost[helper] = 0
        return False
    for index in range(count):
        now.lost[now.found[index]] = 1
    for index in range(place, now.count):
        number = now.order[index]
        now.order[place] = number
        place += 1 - now.lost[number]
        now.lost[number] = 0
    _adopt(values, state, place, count)
    now.order[now.count - 1] = helper
    _drop_last(values, state)
    return True


@inner
def _relative(values: Array, state: Array, number: int) -> int:
    value = values[number]
    if value.degree == 0:
        return number
    draw = random_below(state[0].random, 2 * value.degree)
    return int(value.relations[draw >> 1] >> 10 * (draw & 1) & 1023)


@inner
def _propose(values: Array, state: Array) -> bool:
    """Write a sum of two values, mostly near ones, to the first free place. False if it is of no use."""
    now = state[0]
    middle, draw = now.order[random_below(now.random, now.count)], random_below(now.random, 64)
    first, second = _relative(values, state, middle), _relative(values, state, middle)
    if draw & 6 == 0:
        second = now.order[random_below(now.random, now.count)]
    factor = (1 - 2 * (draw & 1)) << (1 + random_below(now.random, now.shift) if draw < 8 else 0)
    number, bits = now.order[now.count], 0
    new = values[number]
    now.work += 30 + now.inputs
    for column in range(now.inputs):
        new.vector[column] = values[first].vector[column] + factor * values[second].vector[column]
        bits |= abs(new.vector[column])
    hashed = now.hashes[first] + factor * now.hashes[second]
    while bits and bits & 1 == 0 and now.halves:
        bits, hashed = bits >> 1, hashed >> 1
        for column in range(now.inputs):
            new.vector[column] >>= 1
    now.hashes[number] = hashed
    return bool(bits & 1 and bits <= now.largest and _look_up(state, hashed) < 0)


@inner
def _move(values: Array, state: Array, odds: int) -> None:
    now = state[0]
    number, before = now.order[now.count], now.count
    new = values[number]
    _enter(values, state)
    new.kind, now.lost[number], now.waiting[0] = HELPER, 1, number
    if new.degree < 2 or not _derive(values, state, 1):
        _drop_last(values, state)
        return
    new.parents = now.via[0]
    now.stamp += 1
    for index in range(2 * new.degree):
        relative = values[new.relations[index >> 1] >> 10 * (index & 1) & 1023]
        for at in range(relative.degree):
            now.near[relative.relations[at] & 1023] = now.stamp
            now.near[relative.relations[at] >> 10 & 1023] = now.stamp
    now.near[number], place = 0, random_below(now.random, now.count)
    for _ in range(now.count):
        place = place - 1 if 0 < place <= now.count else now.count - 1
        other = now.order[place]
        if now.near[other] == now.stamp and values[other].kind == HELPER:
            _drop_if_spare(values, state, place)
    if now.count <= before or random_below(now.random, 1024) >= odds:
        place = now.count - 1
        while now.order[place] != number:
            place -= 1
        _drop_if_spare(values, state, place)


@native_unless_tiny(lambda values, state, given, work, *_: work + 2000 * given + 10_000)
def wander(values: Array, state: Array, given: int, work: int, odds: int, record: int) -> bool:
    """Move until `work` is done or the set is smaller than `record`. A spare value stays with odds / 1024.

    The first call takes in the `given` values, and is False if they are no graph.
    """
    now = state[0]
    if now.count == 0:
        for number in range(given):
            _enter(values, state)
            if number >= now.inputs:
                now.lost[number], now.waiting[number - now.inputs] = 1, number
        if not _derive(values, state, given - now.inputs):
            return False
        _adopt(values, state, now.inputs, given - now.inputs)
    while now.work < work and record <= now.count < MAX_VALUES:
        if _propose(values, state):
            _move(values, state, odds)
    return True
