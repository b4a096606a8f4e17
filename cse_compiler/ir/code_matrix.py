"""A compact form of a graph without shared sums: one byte for each entry of T."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cse_compiler.base.arrays import Array, DType, starts_of
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.ranges import Interval
from cse_compiler.ir.sum_list import SumList

_BLOCK_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class CodeMatrix:
    """Row i of the graph adds up codes[i, j] × x[j], and its output stage may scale that.

    A matrix of scaled codes is lowered with `row_factors`. Its terms then have T's own weights, which are
    row_factors[i] × codes[i, j], until `factor-scales` moves the factors into the stage.
    """

    codes: Array  # int8, C order
    dtype: DType  # T's element type
    stage: OutputStage = field(default_factory=OutputStage)
    row_factors: Array | None = None

    @property
    def rows(self) -> int:
        return int(self.codes.shape[0])

    @property
    def columns(self) -> int:
        return int(self.codes.shape[1])

    @property
    def row_scales(self) -> Array:
        """What T has for each code of a row, wherever the graph keeps that; one number if it is 1."""
        factors, scale = (np.ones(1) if one is None else one for one in (self.row_factors, self.stage.scale))
        return np.asarray(factors * scale)

    @cached_property
    def span(self) -> Interval:
        """The least and the greatest code."""
        return Interval(int(self.codes.min()), int(self.codes.max()))

    @cached_property
    def values(self) -> Array:
        """The distinct codes, in order."""
        possible = np.arange(self.span.low, self.span.high + 1)
        seen = np.zeros(256, bool)
        for rows in row_blocks(self.rows, self.columns):
            if not seen[possible].all():
                seen |= np.bincount(self.codes[rows].view(np.uint8).ravel(), minlength=256) > 0
        return np.asarray(possible[seen[possible]], weight_type(self.dtype))

    @cached_property
    def nonzeros(self) -> int:
        return int(np.count_nonzero(self.codes))

    def of_rows(self, rows: slice) -> "CodeMatrix":
        factors = None if self.row_factors is None else self.row_factors[rows]
        return CodeMatrix(self.codes[rows], self.dtype, self.stage.of_rows(rows), factors)

    def sum_list(self) -> SumList:
        weights = self.codes
        if self.row_factors is not None:
            weights = (weights * self.row_factors[:, None]).astype(self.dtype)
        return sum_list_of_weights(weights, self.dtype, self.stage)


def weight_type(dtype: DType) -> type:
    """Of a graph's weights, where T has this type."""
    return np.float64 if dtype.kind == "f" else np.int64


def sum_list_of_weights(weights: Array, dtype: DType, stage: OutputStage) -> SumList:
    """The graph without shared sums whose terms are the non-zeros of a dense array."""
    present, (rows, columns) = weights != 0, weights.shape
    sources = np.broadcast_to(np.arange(columns), present.shape)[present]
    kept = weights[present].astype(weight_type(dtype), copy=False)
    return SumList(rows, columns, dtype, starts_of(present.sum(axis=1)), sources, kept, stage=stage)


def dense_weights(flat: SumList | CodeMatrix, dtype: DType | type, rows: slice = slice(None)) -> Array:
    """The opposite, for these rows. A CodeMatrix gives its codes as they are, whatever `dtype` is."""
    if isinstance(flat, CodeMatrix):
        return flat.codes[rows]
    first, stop, _ = rows.indices(flat.rows)
    terms, weights = (
        slice(flat.starts[first], flat.starts[stop]),
        np.zeros((stop - first, flat.columns), dtype),
    )
    owners = np.repeat(np.arange(stop - first), flat.lengths[first:stop])
    weights[owners, flat.sources[terms]] = flat.weights[terms].astype(dtype)
    return weights


def row_blocks(rows: int, columns: int) -> Iterator[slice]:
    """Runs of rows that are small enough to be widened."""
    step = max(1, _BLOCK_ENTRIES // columns)
    return (slice(first, min(first + step, rows)) for first in range(0, rows, step))
