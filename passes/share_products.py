"""Gives each popular product a one-term sum, placed just after its operand, so that it is computed once."""

from dataclasses import dataclass, replace

import numpy as np

from cse_compiler.base.arrays import starts_of
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.base import ArrayPass, register_pass


@register_pass
@dataclass(frozen=True)
class ShareProducts(ArrayPass):
    name = "share-products"
    knows_stage = True
    uses: int = 2  # the fewest terms that must read a product

    def __post_init__(self) -> None:
        self.require("uses", 2)

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        scaled = np.flatnonzero(np.abs(sum_list.weights) != 1)
        operands, factors, which = sum_list.products()
        popular = np.bincount(which, minlength=len(factors)) >= self.uses
        if not popular.any():
            return sum_list
        count, sums = int(popular.sum()), sum_list.shared + sum_list.rows
        readers, product = scaled[popular[which]], (np.cumsum(popular) - 1)[which[popular[which]]]
        sources, weights = sum_list.sources.copy(), sum_list.weights.copy()
        sources[readers], weights[readers] = sum_list.columns + sums + product, np.sign(weights[readers])
        extended = replace(
            sum_list,
            rows=0,
            starts=starts_of(np.concatenate([sum_list.lengths, np.ones(count, np.int64)])),
            sources=np.concatenate([sources, operands[popular]]),
            weights=np.concatenate([weights, factors[popular]]),
            tables=None,
        )
        shared = np.concatenate([np.arange(sum_list.shared), sums + np.arange(count)])
        position = np.concatenate([sum_list.columns + np.arange(sum_list.shared), operands[popular]])
        ordered = extended.reordered(
            shared[np.argsort(position, kind="stable")], np.arange(sum_list.shared, sums)
        )
        return replace(ordered, rows=sum_list.rows)
