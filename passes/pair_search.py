"""Algorithm 1 of Bilgili and Yurdakul: two-term CSEs from a random search over column pairings."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from cse_compiler.base.arrays import Array, number_pairs, number_values, ranges, starts_of
from cse_compiler.base.progress import progress
from cse_compiler.ir.rewrite import Draft
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.base import ArrayPass, register_pass
from cse_compiler.passes.search.native import random_state
from cse_compiler.passes.search.pairing import Columns, eliminate_pairs, improve_pairs, score_pairs

_ATTEMPTS_PER_SLICE = 5000
_PRODUCTS_PER_CHECK = 256


@register_pass
@dataclass(frozen=True)
class PairSearch(ArrayPass):
    name = "pair-search"
    iterations: int = 100
    attempts: int = 500
    patience: int = 10  # stop after this many iterations in a row without gain

    def __post_init__(self) -> None:
        self.require("iterations", 0)
        self.require("attempts", 0)
        self.require("patience", 1)

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        columns = _columns_of(sum_list)
        cse_of = np.full(len(sum_list.sources), -1, np.int64)
        count = self._search(columns, cse_of, seed)

        draft = Draft(sum_list, keep=cse_of < 0)
        sums = draft.new_sums(count)
        taken = np.flatnonzero(cse_of >= 0)
        example = np.zeros(2 * count, np.int64)
        example[cse_of[taken]] = taken
        draft.add(np.repeat(sums, 2), sum_list.sources[example], sum_list.weights[example])
        firsts = taken[cse_of[taken] % 2 == 0]
        draft.add(sum_list.owners[firsts], sum_list.columns + sums[cse_of[firsts] // 2], np.ones(len(firsts)))
        return draft.finish()

    def _search(self, columns: Columns, cse_of: Array, seed: int) -> int:
        shuffler, random = np.random.default_rng(seed), random_state(seed)
        gains = np.zeros(len(columns.length) // 2, np.int64)
        seen = np.zeros(int(columns.length.max(initial=0)) + 1, np.int64)
        count = idle = 0
        with progress(self.name, self.iterations, " iterations") as bar:
            for _ in range(self.iterations):
                order = shuffler.permutation(len(columns.length))
                score_pairs(columns, order, gains, seen)
                for done in range(0, self.attempts, _ATTEMPTS_PER_SLICE):
                    attempts = min(_ATTEMPTS_PER_SLICE, self.attempts - done)
                    improve_pairs(columns, order, gains, seen, attempts, random)
                count = eliminate_pairs(columns, order, gains, cse_of, count)
                idle = 0 if gains.any() else idle + 1
                if idle == self.patience or (idle == 1 and not _any_pair_repeats(columns)):
                    break
                bar.update()
        return count


def _columns_of(sum_list: SumList) -> Columns:
    """The products that sums read. An odd number of columns gets an empty one, whose partner sits out."""
    terms = np.flatnonzero(sum_list.sources < sum_list.columns)
    # After `shift-add` a sum may hold one column several times; the search sees the first of them.
    terms = terms[
        np.unique(sum_list.owners[terms] * sum_list.columns + sum_list.sources[terms], return_index=True)[1]
    ]
    _, weights, values = number_pairs(sum_list.sources[terms], sum_list.weights[terms])
    order = np.argsort(values, kind="stable")
    terms, values = terms[order], values[order]
    used, column_numbers = number_values(sum_list.sources[terms])
    length = np.bincount(column_numbers, minlength=len(used) + len(used) % 2)
    return Columns(
        start=starts_of(length),
        length=length,
        row=sum_list.owners[terms].astype(np.uint32),
        value=values.astype(np.uint32),
        term=terms,
        at_row=np.full(sum_list.shared + sum_list.rows, -1, np.int32),
        times=np.zeros(len(weights), np.int32),
        chosen=np.full(len(weights), -1, np.int32),
    )


def _any_pair_repeats(columns: Columns) -> bool:
    """Whether any two products still share two rows."""
    left = ranges(columns.start[:-1], columns.length)
    left = left[np.bincount(columns.value[left], minlength=1)[columns.value[left]] > 1]
    if not len(left):
        return False
    products = number_values(columns.value[left])[1]
    held = scipy.sparse.csr_array((np.ones(len(left), np.int32), (products, columns.row[left])))
    by_row = held.T.tocsr()
    for first in range(0, held.shape[0], _PRODUCTS_PER_CHECK):
        together = (held[first : first + _PRODUCTS_PER_CHECK] @ by_row).tocoo()
        if np.any((together.data > 1) & (together.row + first != together.col)):
            return True
    return False
