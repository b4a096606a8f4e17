"""The kernels of one layer under a budget: the fastest first, and each next one smaller.

Straight-line code is slow to size, and mostly too big. So `auto` makes the rungs of loops, and only then
offers the flash that is left to `unrolled`.
"""

import math
from functools import cached_property

from cse_compiler.backends.codegen.encoders import encoder_for
from cse_compiler.backends.shapes import BACKENDS
from cse_compiler.backends.shapes.unrolled import UNROLLED
from cse_compiler.backends.shapes.unrolled.compact import whole_estimate
from cse_compiler.base.arrays import distinct
from cse_compiler.compiler.candidates import Builder, Candidate
from cse_compiler.compiler.choice import objection, rank
from cse_compiler.compiler.fitting import Search
from cse_compiler.compiler.pipeline import Prepared

_STEP = 0.75  # a rung has at most this share of the bytes of the one above
_LEAST_GAIN = 0.03  # of a layer's cycles, that is worth a search
_LOOPS_ONLY = {UNROLLED.name: "the flash is better spent elsewhere, or it would gain little"}
_MANY_VALUES = 16
_NO_SHARING = dict.fromkeys(
    ("table", "loop", UNROLLED.name), "weights of many values share too little to save bytes"
)


class Ladder:
    """Rungs are built only when they are asked for."""

    def __init__(self, prepared: Prepared, backend: str, vectors: int) -> None:
        self.prepared, self.backend, self.vectors = prepared, backend, vectors
        self.builder = Builder(prepared, "layer")
        self.rungs: list[Candidate] = []
        self.unrolled: list[Candidate] = []
        self.is_whole = False
        self._ram: int | None = None

    def start(self, flash: int | None, ram: int | None) -> None:
        self.rungs, self.unrolled, self.is_whole, self._ram = [], [], False, ram
        self._add(flash)

    def extend(self) -> None:
        self._add(int(_STEP * self.rungs[-1].size.flash))

    def cycles(self, rung: Candidate) -> float:
        """For one sample."""
        is_rated = BACKENDS[rung.backend].cycles is not None
        return self.vectors * (rung.cycles if is_rated else self.prepared.profile.nonzeros)

    def promise(self, now: Candidate) -> float:
        """The cycles that unrolling would save for each byte, roughly."""
        cycles, flash = self._wholly_unrolled
        return self.vectors * (now.cycles - cycles) / max(1, flash - now.size.flash)

    def unroll(self, now: Candidate, spare: int | None) -> Candidate:
        """A faster kernel with at most `spare` bytes more, or else `now`."""
        flash, most = None if spare is None else now.size.flash + spare, (1 - _LEAST_GAIN) * now.cycles
        cycles, needed = self._wholly_unrolled
        share = 1 if spare is None else min(1, spare / max(1, needed - now.size.flash))
        if now.cycles - share * (now.cycles - cycles) >= most:
            return now
        search = Search(self.prepared.within(flash, self._ram), "auto", "layer", self.builder)
        found = search.next_that_fits() if search.ranking.costs[search.ranking.best] < most else None
        if found is None or found.cycles >= now.cycles:
            return now
        found.explanation = search.explain(found)
        self.unrolled.append(found)
        return found

    @cached_property
    def _wholly_unrolled(self) -> tuple[float, int]:
        """Its cycles and bytes."""
        profile, job = self.prepared.profile, self.prepared.within(None, self._ram).job
        if self.backend != "auto" or not encoder_for(job) or objection(UNROLLED, profile, job):
            return math.inf, 0
        return whole_estimate(profile.sum_list, job)

    def within(self, flash: int | None, ram: int | None, loops_only: bool = False) -> tuple[Candidate, bool]:
        """The fastest that fits, or else the leanest; and whether it fits."""
        limited = self.prepared.within(flash, ram)
        left_out = _LOOPS_ONLY if loops_only and encoder_for(limited.job) else {}
        if (flash == 0 or (self.rungs and loops_only)) and len(
            distinct(limited.profile.flat.weights)
        ) > _MANY_VALUES:
            left_out = _NO_SHARING
        loops = rank(limited.profile, limited.job, left_out) if left_out else None
        search = Search(
            limited, self.backend, "layer", self.builder, loops if loops and loops.costs else None
        )
        found = search.next_that_fits()
        chosen = found or search.leanest()
        chosen.explanation = search.explain(chosen) if search.is_auto else f"{self.backend} was asked for"
        return chosen, found is not None

    def _add(self, flash: int | None) -> None:
        rung, fits = self.within(flash, self._ram, loops_only=True)
        is_smaller = not self.rungs or rung.size.flash < self.rungs[-1].size.flash
        self.rungs += [rung] * is_smaller
        self.is_whole = not fits


def spend(ladders: dict[str, Ladder], flash: int | None) -> dict[str, Candidate]:
    """A rung for each layer, within `flash` if that can be. Bytes go where they save the most cycles."""
    chosen = {name: ladder.rungs[0] for name, ladder in ladders.items()}
    if flash is None:
        return {name: ladders[name].unroll(rung, None) for name, rung in chosen.items()}

    def spare() -> int:
        return flash - sum(rung.size.flash for rung in chosen.values())

    def changes(name: str) -> list[tuple[int, float, Candidate]]:
        """In bytes and in cycles, for each rung."""
        ladder, now = ladders[name], chosen[name]
        return [
            (rung.size.flash - now.size.flash, ladder.cycles(rung) - ladder.cycles(now), rung)
            for rung in ladder.rungs + ladder.unrolled
        ]

    while spare() < 0:
        for name, ladder in ladders.items():
            if chosen[name] is ladder.rungs[-1] and not ladder.is_whole:
                ladder.extend()
        down = [
            (cycles / min(-size, -spare()), name, rung)
            for name in ladders
            for size, cycles, rung in changes(name)
            if size < 0
        ]
        if not down:
            break
        _, name, chosen[name] = min(down, key=lambda move: move[0])
    while up := [
        (cycles / max(1, size), name, rung)
        for name in ladders
        for size, cycles, rung in changes(name)
        if cycles < 0 and size <= spare()
    ]:
        _, name, chosen[name] = min(up, key=lambda move: move[0])
    for name in sorted(ladders, key=lambda name: -ladders[name].promise(chosen[name])) if spare() > 0 else ():
        chosen[name] = ladders[name].unroll(chosen[name], spare())
    return chosen
