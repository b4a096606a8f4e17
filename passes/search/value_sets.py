"""Turns a small graph into the set of values that `relations.py` searches, and back."""

from functools import partial
from itertools import product

import numpy as np

from cse_compiler.base.arrays import Array, is_whole
from cse_compiler.ir.evaluate import matrix_of
from cse_compiler.ir.rewrite import Draft
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.search import relations
from cse_compiler.passes.search.native import Seed, random_state
from cse_compiler.passes.search.pacing import Duration, Pacer

_FIRST_CHANCE, _LAST_CHANCE, _CYCLES = 0.9, 0.03, 4  # that a spare value stays
_MAX_ENTRY = 1 << 10
_WIDEST_RANGE = 2.0**20  # of the weights, so that the scales below stay exact


class ValueSet:
    """One walk from a graph without multiplies. `usable` is False if relations cannot express the graph."""

    def __init__(self, sum_list: SumList, seed: Seed) -> None:
        self._base, self.usable = sum_list, False
        sizes = np.abs(sum_list.weights.astype(np.float64))
        if not (
            sum_list.columns <= relations.MAX_COLUMNS
            and sum_list.columns + sum_list.adders < relations.MAX_VALUES
            and np.all((sizes >= 1 / _WIDEST_RANGE) & (sizes <= _WIDEST_RANGE))
        ):
            return
        matrix = matrix_of(sum_list).csr.toarray().astype(np.float64)
        self._row_scales = _lowest_bits(matrix)
        self._column_scales = _lowest_bits((matrix / self._row_scales[:, None]).T)
        self._rows = matrix / self._row_scales[:, None] / self._column_scales
        sums = _partial_sums(sum_list) / self._column_scales
        vectors = np.vstack([np.eye(sum_list.columns), self._rows, sums / _lowest_bits(sums)[:, None]])
        if not np.abs(vectors).max() <= _MAX_ENTRY or np.abs(matrix).max() > _WIDEST_RANGE:
            return
        firsts = np.sort(np.unique(_leading_plus(vectors).astype(np.int64), axis=0, return_index=True)[1])
        firsts = firsts[vectors[firsts].any(axis=1)]
        kinds = np.repeat(
            [relations.INPUT, relations.ROW, relations.HELPER], [sum_list.columns, sum_list.rows, len(sums)]
        )
        # Each further shift slows every move, so take the fewest that express the graph.
        for shift in range(1, relations.MAX_SHIFT + 1) if len(firsts) < relations.MAX_VALUES else ():
            self._load(vectors[firsts].astype(np.int64), kinds[firsts], shift, not is_whole(matrix), seed)
            if relations.wander(self._values, self._state, len(firsts), 0, 0, 0):
                self.usable = True
                self._remember()
                return

    def _load(self, vectors: Array, kinds: Array, shift: int, halves: bool, seed: Seed) -> None:
        count, columns = vectors.shape
        self._values = values = np.zeros(relations.MAX_VALUES, relations.VALUE)
        self._state = state = np.zeros(1, relations.STATE)
        values["vector"][:count, :columns], values["kind"][:count] = vectors, kinds
        state["inputs"], state["shift"], state["halves"] = columns, shift, halves
        state["largest"] = (2 << int(np.abs(vectors).max()).bit_length()) - 1
        state["order"], state["random"] = np.arange(relations.MAX_VALUES), random_state(seed)
        state["hashes"][0, :count] = vectors @ np.random.default_rng(0).integers(1, 1 << 36, columns)

    def _remember(self) -> None:
        self._best = self._values.copy(), self._state["order"][0, : self._state["count"][0]].copy()

    @property
    def adders(self) -> int:
        """Of the smallest set so far."""
        return len(self._best[1]) - self._base.columns

    def advance(self, steps: int, chance: float) -> None:
        self._state["work"] = 0
        while True:
            record = len(self._best[1])
            relations.wander(self._values, self._state, 0, steps, int(chance * 1024), record)
            if self._state["count"][0] >= record:
                return
            self._remember()

    def graph(self) -> SumList:
        (values, order), base, columns = self._best, self._base, self._base.columns
        vectors = values["vector"][:, :columns].astype(np.float64)
        draft = Draft.empty(base)
        sums = draft.new_sums(len(values))
        draft.add(sums[:columns], np.arange(columns), self._column_scales)
        for number in order[columns:]:
            parents = values["parents"][number] >> np.array([0, 10]) & 1023
            weights = _weights(vectors[parents], vectors[number], bool(self._state["halves"][0]))
            draft.add(sums[[number, number]], columns + sums[parents], weights)
        for sign in 1, -1:
            rows, places = np.nonzero((self._rows[:, None] == sign * vectors[order]).all(axis=2))
            draft.add(base.shared + rows, columns + sums[order[places]], sign * self._row_scales[rows])
        return draft.finish()


def walk(sets: list[ValueSet], duration: Duration) -> SumList:
    """The smallest graph that the sets reach, side by side. They warm up and cool down several times."""
    with Pacer("walk") as pacer:
        for done, steps in pacer.slices(duration):
            chance = _FIRST_CHANCE * (_LAST_CHANCE / _FIRST_CHANCE) ** (done * _CYCLES % 1)
            pacer.run([partial(one.advance, steps, chance) for one in sets], steps)
            pacer.show(min(one.adders for one in sets))
    return min(sets, key=lambda one: one.adders).graph()


def _weights(parents: Array, total: Array, halves: bool) -> Array:
    """The two signed powers of two that make `total` of its parents."""
    powers = [2.0**shift for shift in range(relations.MAX_SHIFT + 1)]
    sizes = [(1.0, power) for power in powers] + [(power, 1.0) for power in powers]
    sizes += [(1 / power, 1 / power) for power in powers if halves]
    trials = np.array([np.multiply(*pair) for pair in product(sizes, product((1, -1), repeat=2))])
    weights: Array = trials[(trials @ parents == total).all(axis=1)][0]
    return weights


def _partial_sums(sum_list: SumList) -> Array:
    """The vector of each adder, with every sum added up from the left."""
    signals, totals = list(np.eye(sum_list.columns)), [np.zeros(sum_list.columns)]
    for start, end in zip(sum_list.starts[:-1], sum_list.starts[1:], strict=True):
        total = np.zeros(sum_list.columns)
        for term in range(start, end):
            total = total + sum_list.weights[term] * signals[sum_list.sources[term]]
            totals.append(total)
        signals.append(total)
    return np.array(totals)


def _lowest_bits(vectors: Array) -> Array:
    """For each vector, the largest power of two that divides it; 1 for a zero vector."""
    fractions, exponents = np.frexp(vectors)
    digits = (fractions * 2.0**53).astype(np.int64)
    lowest = np.where(vectors != 0, np.ldexp((digits & -digits).astype(np.float64), exponents - 53), np.inf)
    return np.where(vectors.any(axis=1), lowest.min(axis=1), 1.0)


def _leading_plus(vectors: Array) -> Array:
    leading = vectors[np.arange(len(vectors)), np.argmax(vectors != 0, axis=1)]
    signed: Array = vectors * np.sign(leading)[:, None]
    return signed
