"""Takes a common scale out of each row, which leaves the small integers of a quantized model."""

from dataclasses import dataclass, replace

import numpy as np

from cse_compiler.base.arrays import Array, distinct
from cse_compiler.ir.code_matrix import CodeMatrix
from cse_compiler.ir.evaluate import flattened
from cse_compiler.ir.forms import Form
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.base import ArrayPass, register_pass

_LARGEST_CODE = 255
_FEW_SIZES = 16  # with no more magnitudes than this, tables need no scales, so the graph may as well be exact
_LEAST_CODES = range(1, 9)  # what a row's smallest entry may stand for
_SAMPLE = 6  # entries that a trial scale must pass before it is tried on the whole row


@register_pass
@dataclass(frozen=True)
class FactorScales(ArrayPass):
    name = "factor-scales"
    knows_stage = True
    rounded: bool = False  # accept a scale if scale × code rounds to the entry in T's float type

    def rewrite_compactly(self, form: Form) -> Form | None:
        """Lowering has found a big matrix's factors, since it stores the entries by them."""
        if not isinstance(form, CodeMatrix):
            return None
        if (factors := form.row_factors) is None:
            return form
        if form.dtype.kind == "f" and not self.rounded:
            codes = np.abs(form.values)
            if np.fmod(np.outer(factors, codes).astype(form.dtype), factors[:, None]).any():
                return None
        return CodeMatrix(form.codes, form.dtype, form.stage.with_scale(factors))

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        """Leaves the graph alone unless the scales, which undo any sharing, save products."""
        flat = flattened(sum_list)
        sizes = distinct(np.abs(flat.weights))
        if np.all(sizes == 1):
            return sum_list
        rounded = self.rounded and len(sizes) > _FEW_SIZES
        scales = _float_scales(flat, rounded) if flat.weights.dtype.kind == "f" else _divisors(flat)
        scales[flat.lengths < 2] = 1
        if np.all(scales == 1):
            return sum_list
        per_term = np.repeat(scales, flat.lengths)
        codes = flat.weights // per_term if scales.dtype.kind != "f" else flat.weights / per_term
        codes = np.where(per_term == 1, flat.weights, np.rint(codes) if scales.dtype.kind == "f" else codes)
        coded = replace(flat, weights=codes)
        left = len(coded.products()[0])
        if left and left + np.count_nonzero(scales != 1) >= len(flat.products()[0]):
            return sum_list
        return coded.with_scale(scales)


def _float_scales(flat: SumList, rounded: bool) -> Array:
    number = flat.dtype.type
    rows, sizes = np.arange(flat.rows), np.abs(flat.weights)
    least = flat.reduce(np.minimum, rows, sizes, empty=1)
    scales, pending = np.ones(flat.rows), rows[flat.lengths > 1]
    for code in _LEAST_CODES:
        for towards in (None, 0, np.inf) if code > 2 else (None,):
            trial = (least[pending] / code).astype(number)
            trial = (trial if towards is None else np.nextafter(trial, number(towards))).astype(np.float64)
            sample = flat.starts[pending, None] + np.arange(_SAMPLE) % flat.lengths[pending, None]
            likely = _fits(sizes[sample], trial[:, None], number, rounded).all(axis=1)
            tried, trial = pending[likely], trial[likely]
            fits = _fits(sizes[flat.terms_of(tried)], np.repeat(trial, flat.lengths[tried]), number, rounded)
            found = flat.reduce(np.logical_and, tried, fits)
            scales[tried[found]] = trial[found]
            pending = np.setdiff1d(pending, tried[found], assume_unique=True)
    return scales


def _fits(sizes: Array, scales: Array, number: type, rounded: bool) -> Array:
    with np.errstate(all="ignore"):
        codes = np.rint(sizes / scales)
        fits = (codes <= _LARGEST_CODE) & ((codes * scales).astype(number) == sizes)
        exact: Array = fits if rounded else fits & (np.fmod(sizes, scales) == 0)
    return exact


def _divisors(flat: SumList) -> Array:
    return flat.reduce(np.gcd, np.arange(flat.rows), np.abs(flat.weights), empty=1)
