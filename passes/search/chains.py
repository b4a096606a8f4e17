"""Chains of simulated annealing: their schedule, and the selection between them."""

from functools import partial

import numpy as np

from cse_compiler.ir.stats import depths
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.search import editing
from cse_compiler.passes.search.narrowing import narrow
from cse_compiler.passes.search.native import Seed
from cse_compiler.passes.search.pacing import Duration, Pacer
from cse_compiler.passes.search.shifted_sums import ShiftedSums
from cse_compiler.passes.search.sweeping import anneal
from cse_compiler.passes.search.widths import widths_of

_ODDS = 0.022, 0.005  # first and last, of accepting a move that costs an adder
_WEIGHED_ODDS, _BIT_ODDS = (0.03, 0.001), (0.4, 0.11)  # by width: an adder, and a bit
_QUENCH = 0.95 - 1e-9  # from here on no move may cost anything
_AMPLE_STEPS = 500_000  # for each adder; a shorter search has no time to recover from the full heat
_SELECTIONS = 200


class Chain:
    def __init__(self, start: SumList, seed: Seed, cancel: bool, depth: int, input_bits: int) -> None:
        self._sums = sums = ShiftedSums.split(start, shifts=True)
        self._cancel, self._depth = cancel, depth
        self._nodes, self._pool, self._state = editing.load(sums, seed)
        if depth:
            levels, is_product = self._nodes["depth"], sums.owners >= sums.first_product
            levels[: sums.first_product] = depths(start)
            levels[sums.owners[is_product]] = levels[sums.signals[is_product]]
        self._marks = np.zeros(len(self._nodes), np.int64)
        self._widths = widths_of(self._nodes, input_bits) if input_bits else None

    @property
    def adders(self) -> int:
        return int(self._state["adders"][0])

    @property
    def cost(self) -> int:
        return int(self._widths.sizes["bits"].sum()) if self._widths else self.adders

    def advance(self, steps: int, done: float, heat: float) -> None:
        graph = self._nodes, self._pool, self._state, self._marks
        if self._widths:
            odds = _odds(_WEIGHED_ODDS, done), _odds(_BIT_ODDS, done)
            narrow(*graph, self._widths, steps, *odds, self._cancel, self._depth)
        else:
            anneal(*graph, steps, int(heat * _odds(_ODDS, done)), self._cancel, self._depth)

    def follow(self, leader: "Chain") -> None:
        """Go on from the graph of a chain with the same start, but with random numbers of its own."""
        random = self._state["random"].copy()
        self._nodes, self._pool, self._state = leader._nodes.copy(), leader._pool.copy(), leader._state.copy()
        self._state["random"] = random

    def graph(self) -> SumList:
        return editing.unload(self._sums, self._nodes, self._pool).join()


def anneal_chains(chains: list[Chain], duration: Duration, heat: float, select: bool) -> None:
    """With `select`, the chains that lag behind take over the leader's graph from time to time."""
    ample = duration.expected_steps / (_AMPLE_STEPS * max(1, chains[0].adders))
    heat *= min(1.0, max(0.2, ample**0.5))
    selections = 0
    with Pacer("refine") as pacer:
        for done, steps in pacer.slices(duration):
            pacer.run([partial(chain.advance, steps, done, heat) for chain in chains], steps)
            leader = min(chains, key=lambda chain: chain.cost)
            pacer.show(leader.adders)
            if select and done * _SELECTIONS > selections:
                selections += 1
                for chain in chains:
                    if chain.cost > leader.cost:
                        chain.follow(leader)


def _odds(schedule: tuple[float, float], done: float) -> int:
    """Out of 2**20."""
    first, last = schedule
    return int(first * (last / first) ** done * 2**20) if done < _QUENCH else 0
