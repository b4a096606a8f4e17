"""Decides which of a kernel's programs takes which vectors of a batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

_LISTED = 130  # batches below this have a route of their own


@dataclass(frozen=True)
class Pace:
    """A program's estimated cycles: so many for each tile that it begins, and so many for each vector."""

    width: int
    per_tile: float
    per_vector: float

    def cycles(self, batch: int) -> float:
        return -(-batch // self.width) * self.per_tile + batch * self.per_vector


class Route(NamedTuple):
    cycles: float  # this route's and those of the routes that follow
    program: int
    leaves: int  # vectors, for the next route


class Routes:
    """The first program takes the hinted batch whole."""

    def __init__(self, paces: Sequence[Pace], hint: int) -> None:
        self._paces, self._hint = paces, hint
        self.listed = [Route(0, 0, 0)]
        self._bulk = 0
        if len(paces) == 1:
            self.remainders = [Route(0, 0, 0)]
            return
        for batch in range(1, max(_LISTED, *(pace.width for pace in paces))):
            self.listed.append(self._best(batch, [0] if batch == hint else range(len(paces))))
        if hint < len(self.listed):
            self._bulk = min(range(len(paces)), key=lambda number: paces[number].cycles(2**20))
        width = paces[self._bulk].width
        self.remainders = [self._best(width * _LISTED + rest, [self._bulk]) for rest in range(width)]

    def cycles(self, batch: int) -> float:
        if batch < len(self.listed):
            return self.listed[batch].cycles
        return (
            self._best(batch, [self._bulk]).cycles if len(self._paces) > 1 else self._paces[0].cycles(batch)
        )

    def _best(self, batch: int, programs: Sequence[int]) -> Route:
        routes = []
        for program in programs:
            pace = self._paces[program]
            routes.append(Route(pace.cycles(batch), program, 0))
            if (
                0 < (rest := batch % pace.width) < batch != self._hint
                and self.listed[rest].program != program
            ):
                routes.append(Route(pace.cycles(batch - rest) + self.listed[rest].cycles, program, rest))
        return min(routes)
