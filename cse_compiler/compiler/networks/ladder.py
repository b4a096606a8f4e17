"""The kernels of one layer under a budget: the fastest first, and each next one smaller."""

from cse_compiler.backends.shapes import BACKENDS
from cse_compiler.compiler.candidates import Builder, Candidate
from cse_compiler.compiler.fitting import Search
from cse_compiler.compiler.pipeline import Prepared

_STEP = 0.75  # a rung has at most this share of the bytes of the one above


class Ladder:
    """Rungs are built only when they are asked for."""

    def __init__(self, prepared: Prepared, backend: str, vectors: int) -> None:
        self.prepared, self.backend, self.vectors = prepared, backend, vectors
        self.builder = Builder(prepared, "layer")
        self.rungs: list[Candidate] = []
        self.is_whole = False
        self._ram: int | None = None

    def start(self, flash: int | None, ram: int | None) -> None:
        self.rungs, self.is_whole, self._ram = [], False, ram
        self._add(flash)

    def extend(self) -> None:
        self._add(int(_STEP * self.rungs[-1].size.flash))

    def cycles(self, rung: Candidate) -> float:
        """For one sample."""
        is_rated = BACKENDS[rung.backend].cycles is not None
        return self.vectors * (rung.cycles if is_rated else self.prepared.profile.nonzeros)

    def within(self, flash: int | None, ram: int | None) -> tuple[Candidate, bool]:
        """The fastest that fits, or else the leanest; and whether it fits."""
        search = Search(self.prepared.within(flash, ram), self.backend, "layer", self.builder)
        found = search.next_that_fits()
        chosen = found or search.leanest()
        chosen.explanation = search.explain(chosen) if search.is_auto else f"{self.backend} was asked for"
        return chosen, found is not None

    def _add(self, flash: int | None) -> None:
        rung, fits = self.within(flash, self._ram)
        is_smaller = not self.rungs or rung.size.flash < self.rungs[-1].size.flash
        self.rungs += [rung] * is_smaller
        self.is_whole = not fits


def spend(ladders: dict[str, Ladder], flash: int | None) -> dict[str, Candidate]:
    """A rung for each layer, within `flash` if that can be. Bytes go where they save the most cycles."""
    chosen = {name: ladder.rungs[0] for name, ladder in ladders.items()}
    if flash is None:
        return chosen

    def spare() -> int:
        return flash - sum(rung.size.flash for rung in chosen.values())

    def changes(name: str) -> list[tuple[int, float, Candidate]]:
        """In bytes and in cycles, for each rung."""
        ladder, now = ladders[name], chosen[name]
        return [
            (rung.size.flash - now.size.flash, ladder.cycles(rung) - ladder.cycles(now), rung)
            for rung in ladder.rungs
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
    return chosen
