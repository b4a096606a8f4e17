"""Shares flash out among a network's layers, so that each byte goes where it saves the most cycles."""

import heapq
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

from cse_compiler.base.progress import tracked
from cse_compiler.compiler.choice import Choice
from cse_compiler.compiler.fitting import AS_NEAR
from cse_compiler.compiler.selector import Fits, Selector

_GAIN_A_ROUND = 0.002  # of all cycles; each round of builds must promise this much more than the last


class _Point(NamedTuple):
    flash: int
    cycles: float  # for one sample
    choice: Choice


def allot(
    selectors: Mapping[str, Selector], vectors: Mapping[str, int], flash: float, fits: Mapping[str, Fits]
) -> dict[str, Choice]:
    """A built choice for each layer, within `flash` if that can be. `fits` has each layer's limits on RAM.

    It chooses by what is expected, builds what it chose, and chooses again with those true sizes.
    """
    points = {name: _points(selectors[name], vectors[name], fits[name]) for name in selectors}
    for builds in itertools.count():
        hoped = _best(points, flash)
        if not (unbuilt := {name: one.choice for name, one in hoped.items() if one.choice.size is None}):
            break
        built = {name: [one for one in own if one.choice.size] for name, own in points.items()}
        known = _best(built, flash) if all(built.values()) else None
        enough = _cycles(hoped) * (1 + _GAIN_A_ROUND * builds)
        if known and _flash(known) <= flash and _cycles(known) <= enough:
            return {name: one.choice for name, one in known.items()}
        for name, choice in tracked(unbuilt.items(), "building", " layers"):
            selectors[name].refine(choice)
            points[name] = _points(selectors[name], vectors[name], fits[name])
    return {name: one.choice for name, one in hoped.items()}


def front_of(selector: Selector, vectors: int, fits: Fits) -> list[tuple[float, int]]:
    """The cycles and the flash of the choices among which `allot` would begin."""
    front = _front(_points(selector, vectors, fits, hopeful=False))
    return [(vectors * one.choice.cycles, one.flash) for one in front if one.choice.cycles]


def _points(selector: Selector, vectors: int, fits: Fits, hopeful: bool = True) -> list[_Point]:
    """If none is expected to fit in RAM, those that take about the least."""
    sizes = [(selector.expected(one, hopeful), one) for one in selector.choices]
    near = AS_NEAR * min(size.ram for size, _ in sizes)
    fitting = [pair for pair in sizes if fits(pair[0])] or [pair for pair in sizes if pair[0].ram <= near]
    return [_Point(size.flash, vectors * one.rank, one) for size, one in fitting]


def _best(points: Mapping[str, list[_Point]], flash: float) -> dict[str, _Point]:
    """Each layer starts at its smallest. While a step up fits, that which saves most a byte is taken."""
    fronts = {name: _front(own) for name, own in points.items()}
    chosen = {name: front[0] for name, front in fronts.items()}
    spare = flash - _flash(chosen)
    queue = [(-math.inf, name, 0) for name in fronts]
    while queue:
        _, name, at = heapq.heappop(queue)
        if (more := fronts[name][at].flash - chosen[name].flash) <= spare:
            chosen[name], spare = fronts[name][at], spare - more
        now = chosen[name]
        steps = [
            ((one.cycles - now.cycles) / (one.flash - now.flash), name, at)
            for at, one in enumerate(fronts[name])
            if 0 < one.flash - now.flash <= spare
        ]
        if steps:
            heapq.heappush(queue, min(steps))
    return chosen


def _front(points: list[_Point]) -> list[_Point]:
    """By size, and only those that are faster than all the smaller ones."""
    front: list[_Point] = []
    for one in sorted(points, key=lambda one: one[:2]):
        if not front or one.cycles < front[-1].cycles:
            front.append(one)
    return front


def _flash(chosen: Mapping[str, _Point]) -> int:
    return sum(one.flash for one in chosen.values())


def _cycles(chosen: Mapping[str, _Point]) -> float:
    return sum(one.cycles for one in chosen.values())
