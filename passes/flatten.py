"""Undoes all sharing."""

from dataclasses import dataclass

from cse_compiler.ir.evaluate import flattened, unshared
from cse_compiler.ir.forms import Form, unshared_form
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.base import ArrayPass, register_pass


@register_pass
@dataclass(frozen=True)
class Flatten(ArrayPass):
    name = "flatten"
    knows_stage = True
    keep_scales: bool = False

    def rewrite_compactly(self, form: Form) -> Form | None:
        stays_compact = not isinstance(form, SumList) and (self.keep_scales or form.stage.scale is None)
        return unshared_form(form) if stays_compact else None

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        return unshared(sum_list) if self.keep_scales else flattened(sum_list)
