"""Top-down CSE: share the pair of terms that occurs in the most sums, again and again."""

from dataclasses import dataclass

from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.base import ArrayPass, register_pass
from cse_compiler.passes.search.greedy import top_down
from cse_compiler.passes.search.shifted_sums import ShiftedSums


@register_pass
@dataclass(frozen=True)
class TopDown(ArrayPass):
    name = "top-down"
    shifts: bool = False  # also match a pair with itself times a power of two

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        return top_down(ShiftedSums.split(sum_list, self.shifts)).join()
