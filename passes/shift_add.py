"""Replaces multiplies by integers and fixed-point numbers by shifts and additions, and shares those."""

from dataclasses import dataclass, replace

import numpy as np

from cse_compiler.ir.fixed_point import fraction_bits
from cse_compiler.ir.rewrite import Draft
from cse_compiler.ir.row_scales import scales_in_sums
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.base import ArrayPass, register_pass
from cse_compiler.passes.top_down import TopDown


@register_pass
@dataclass(frozen=True)
class ShiftAdd(ArrayPass):
    name = "shift-add"

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        bits = 0 if sum_list.shared else fraction_bits(sum_list.weights)
        if not bits:
            return TopDown(shifts=True).rewrite(signed_digits(sum_list), seed)
        # The searches shift only to the left, so they get whole numbers, and each row shifts back once.
        whole = self.rewrite(replace(sum_list, weights=np.ldexp(sum_list.weights, bits)), seed)
        return Draft(scales_in_sums(whole.with_scale(np.full(whole.rows, 2.0**-bits)))).finish()


def signed_digits(sum_list: SumList) -> SumList:
    """Spell each weight with the fewest digits ±2**k. Fractions stay unless all are fixed-point."""
    bits = fraction_bits(sum_list.weights)
    weights = np.ldexp(sum_list.weights, bits) if bits else sum_list.weights
    whole = np.ones(len(weights), bool)
    if weights.dtype.kind == "f":
        whole = (weights == np.rint(weights)) & (np.abs(weights) < 2.0**63)
    draft = Draft(sum_list, keep=~whole)
    owners, sources = sum_list.owners[whole], sum_list.sources[whole]
    rest, signs = np.abs(weights[whole]).astype(np.int64), np.sign(weights[whole]).astype(np.int64)
    plain = rest >= 1 << 61  # signed digits could carry out of 63 bits
    for shift in range(int(rest.max(initial=0)).bit_length() + 1):
        odd = np.flatnonzero(rest & 1)
        digits = np.where(plain[odd], 1, 2 - (rest[odd] & 3))
        spelled = signs[odd] * digits << shift
        draft.add(owners[odd], sources[odd], spelled / 2**bits if bits else spelled)
        rest[odd] -= digits
        rest >>= 1
    return draft.finish()
