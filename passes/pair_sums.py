"""Makes each shared sum a tree of two-term sums, which is all that the paper's arrays can hold."""

from dataclasses import dataclass

from cse_compiler.ir.compressed import two_term_sums
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.base import ArrayPass, register_pass


@register_pass
@dataclass(frozen=True)
class PairSums(ArrayPass):
    name = "pair-sums"

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        return two_term_sums(sum_list)
