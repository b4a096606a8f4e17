"""Bottom-up CSE: share the largest pattern that two sums have in common, again and again."""

from dataclasses import dataclass

from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.base import ArrayPass, register_pass
from cse_compiler.passes.search.greedy import bottom_up
from cse_compiler.passes.search.shifted_sums import ShiftedSums


@register_pass
@dataclass(frozen=True)
class BottomUp(ArrayPass):
    name = "bottom-up"

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        return bottom_up(ShiftedSums.split(sum_list, shifts=False)).join()
