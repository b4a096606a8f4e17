"""Undoes all sharing."""

from dataclasses import dataclass

from cse_compiler.passes.base import ArrayPass, register_pass

from cse_compiler.ir.evaluate import flattened
from cse_compiler.ir.sum_list import SumList


@register_pass
@dataclass(frozen=True)
class Flatten(ArrayPass):
    name = "flatten"

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        return flattened(sum_list)
