"""Moves each row's last factor into the output stage."""

from dataclasses import dataclass

from cse_compiler.ir.forms import Form
from cse_compiler.ir.row_scales import scales_in_stage
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.base import ArrayPass, register_pass


@register_pass
@dataclass(frozen=True)
class LiftScales(ArrayPass):
    name = "lift-scales"
    knows_stage = True

    def rewrite_compactly(self, form: Form) -> Form | None:
        return None if isinstance(form, SumList) else form

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        return scales_in_stage(sum_list)
