"""The facts about a matrix that the cost model reads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cse_compiler.base.arrays import Array, number_pairs
from cse_compiler.base.limits import Extent
from cse_compiler.ir.evaluate import unshared
from cse_compiler.ir.graph import extent_of
from cse_compiler.ir.sum_list import SumList


@dataclass(frozen=True, eq=False)
class Profile:
    sum_list: SumList
    final: bool  # the user chose the passes, so no backend adds its own

    @cached_property
    def flat(self) -> SumList:
        """The matrix without sharing; its row scales stay in the stage."""
        return unshared(self.sum_list)

    @cached_property
    def extent(self) -> Extent:
        return extent_of(self.sum_list)

    @property
    def rows(self) -> int:
        return self.sum_list.rows

    @property
    def columns(self) -> int:
        return self.sum_list.columns

    @property
    def nonzeros(self) -> int:
        return len(self.flat.sources)

    @cached_property
    def products(self) -> tuple[Array, Array]:
        """The column and the weight of each distinct product."""
        return number_pairs(self.flat.sources, self.flat.weights)[:2]

    @cached_property
    def repeats(self) -> float:
        """In how many rows a product occurs, up to sign, on average."""
        return self.nonzeros / max(1, len(number_pairs(self.flat.sources, np.abs(self.flat.weights))[0]))

    @property
    def pair_repeats(self) -> float:
        """In how many rows a given pair of products is expected. CSE pays from about one."""
        return self.repeats**2 / (2 * self.rows)

    @cached_property
    def weighted(self) -> float:
        """The share of non-zeros that are not ±1."""
        return weighted_share(self.flat)

    def terms(self, reach: float) -> float:
        """The terms left after CSE. `reach` is fitted to how much a backend's own passes find."""
        if self.final:
            return len(self.sum_list.sources)
        return self.nonzeros / (1 + reach * self.repeats / self.rows * min(1, self.pair_repeats / 6))


def weighted_share(sum_list: SumList) -> float:
    return int(np.count_nonzero(np.abs(sum_list.weights) != 1)) / max(1, len(sum_list.weights))
