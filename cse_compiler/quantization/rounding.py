"""Prunes and rounds a layer so that its sums change little, rather than its weights.

The columns are rounded in turn. After each, least squares pass its error on to the columns that are left, as
far as their inputs are correlated with its own (GPTQ and SparseGPT, by Frantar and others).
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from cse_compiler.base.arrays import Array, even_parts
from cse_compiler.quantization.filters import Filters, LayerCodes, to_int8, usable_codes

_MOST_ENTRIES, _MOST_VECTORS, _WIDEST_BLOCK = 2**26, 20_000, 1024
_DAMPING, _DOUBT = 0.02, 0.1  # of the mean variance
_SCALE_ROUNDS, _DENSITY_ROUNDS = 12, 3


class Setting(NamedTuple):
    density: float
    magnitudes: tuple[int, ...]  # of the codes, rising

    @classmethod
    def of(cls, density: float, levels: int) -> "Setting":
        return cls(density, tuple(range(1, levels // 2 + 1)))

    def nearest(self, sizes: Array) -> Array:
        known, borders = _with_borders(self.magnitudes)
        return np.asarray(known[borders.searchsorted(sizes)])


@cache
def _with_borders(magnitudes: tuple[int, ...]) -> tuple[Array, Array]:
    known = np.array(magnitudes)
    return known, (known[1:] + known[:-1]) / 2


INT8 = Setting.of(1.0, 254)


@dataclass(frozen=True, eq=False)
class Rounder:
    """A layer with the statistics of its inputs."""

    filters: Filters
    means: Array  # for each weight, of what it multiplies
    variances: Array  # the same
    blocks: list[tuple[slice, slice, Array]]  # rows, columns, and the covariance of those columns
    vectors: int  # from which all these are known

    @classmethod
    def of(cls, filters: Filters, x: Array, random: np.random.Generator) -> "Rounder":
        rows, columns = filters.weights.shape
        patches = filters.patches(x[: max(1, _MOST_ENTRIES // filters.patches(x[:1]).size)])
        patches = patches[:, random.permutation(patches.shape[1])[:_MOST_VECTORS]]
        means, each = patches.mean(axis=1), rows // filters.groups
        blocks = []
        for group, centred in enumerate(patches - means[:, None]):
            for part in even_parts(columns, _WIDEST_BLOCK):
                own = centred[:, part.start : part.stop]
                where = slice(group * each, (group + 1) * each), slice(part.start, part.stop)
                blocks.append((*where, (own.T @ own).astype(np.float64) / len(own)))
        means, variances = (np.repeat(one, each, axis=0) for one in (means, patches.var(axis=1)))
        return cls(filters, means, variances, blocks, patches.shape[1])

    def rounded(self, setting: Setting) -> LayerCodes:
        return self.rounding(setting)[0]

    def rounding(self, setting: Setting) -> tuple[LayerCodes, Array]:
        """The codes, and the weights as they were when each was rounded."""
        filters = self.filters
        if setting == INT8:
            return to_int8(filters.weights, filters.bias, filters.has_one_scale), filters.weights
        moved = filters.weights * (self.variances > 0)
        for _ in range(_DENSITY_ROUNDS):  # errors that are passed on widen the weights, which moves the limit
            limit = self._limit(moved, setting.density)
            scale = self._scale(moved, limit, setting)
            moved = self._with_errors_passed_on(limit, scale, setting)
        codes = _nearest(moved, self._limit(moved, setting.density), scale[:, None], setting)
        bias = filters.bias + np.sum((filters.weights - codes * scale[:, None]) * self.means, axis=1)
        return usable_codes(codes, scale, bias, filters.has_one_scale), moved

    def error(self, weights: Array) -> float:
        """The variance that these weights add to the layer's sums, over that of the sums."""
        return float(self.variances_of(weights - self.filters.weights).sum() / (self.spread.sum() or 1))

    def variances_of(self, weights: Array) -> Array:
        """Of each row's sum."""
        total = np.zeros(len(weights))
        for rows, columns, covariance in self.blocks:
            total[rows] += np.sum(weights[rows, columns] @ covariance * weights[rows, columns], axis=1)
        return total

    @cached_property
    def spread(self) -> Array:
        return self.variances_of(self.filters.weights)

    @cached_property
    def row_sizes(self) -> Array:
        """The root mean square of each row's weights; of all weights, if the rows share a scale."""
        squares = np.mean(self.filters.weights**2, axis=1, keepdims=True)
        squares = np.full_like(squares, squares.mean()) if self.filters.has_one_scale else squares
        return np.sqrt(np.where(squares > 0, squares, squares.mean() or 1))

    def _limit(self, weights: Array, density: float) -> Array:
        """For each row, the size that a weight must exceed to stay."""
        sizes = np.sort(np.abs(weights / self.row_sizes), axis=None)
        dropped = sizes.size - max(1, round(density * sizes.size))
        return np.asarray(self.row_sizes * (sizes[dropped - 1 : dropped + 1].mean() if dropped else 0))

    def _scale(self, weights: Array, limit: Array, setting: Setting) -> Array:
        """Alternates rounding and least squares."""
        axis = None if self.filters.has_one_scale else 1
        scale = np.abs(weights).max(axis, keepdims=True) / setting.magnitudes[-1]
        for _ in range(_SCALE_ROUNDS):
            codes = _nearest(weights, limit, scale := np.where(scale > 0, scale, self.row_sizes), setting)
            squares = np.maximum(np.sum(codes**2, axis, keepdims=True), 1)
            scale = np.sum(codes * weights, axis, keepdims=True) / squares
        return np.where(scale > 0, scale, self.row_sizes)[:, 0]

    def _with_errors_passed_on(self, limit: Array, scale: Array, setting: Setting) -> Array:
        moved = self.filters.weights * (self.variances > 0)
        is_used = self.filters.weights != 0  # a weight that was pruned before stays zero
        for (rows, columns, _), (order, shares) in zip(self.blocks, self._shares, strict=True):
            weights, used = moved[rows, columns].T[order], is_used[rows, columns].T[order]
            errors, least, step = np.zeros_like(weights), limit[rows, 0], scale[rows]
            for at, column in enumerate(weights):
                column -= shares[at, :at] @ errors[:at]
                errors[at] = column - step * _nearest(column, least, step, setting) * used[at]
            moved[rows, columns] = weights[np.argsort(order)].T
        return np.asarray(moved * is_used)

    @cached_property
    def _shares(self) -> list[tuple[Array, Array]]:
        """For each block: its columns by falling variance, and at [j, i] j's share of the error of i."""
        found = []
        for *_, covariance in self.blocks:
            order = np.argsort(-np.diag(covariance), kind="stable")
            # Few vectors show correlations that are not there, so they are trusted less.
            damping = (_DAMPING + _DOUBT * len(order) / self.vectors) * np.diag(covariance).mean() or 1
            inverse = scipy.linalg.inv(covariance[np.ix_(order, order)] + damping * np.eye(len(order)))
            lower = scipy.linalg.cholesky(inverse, lower=True)
            found.append((order, lower / np.diag(lower)))
        return found


def _nearest(weights: Array, limit: Array, scale: Array, setting: Setting) -> Array:
    sizes = np.abs(weights)
    return np.asarray(np.sign(weights) * setting.nearest(sizes / scale) * (sizes > limit))
