"""T as one byte an entry, for the emitters that store every entry and so need no graph."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cse_compiler.base.arrays import Array, DType, is_whole, starts_of
from cse_compiler.ir.evaluate import unshared
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.ranges import Interval
from cse_compiler.ir.sum_list import SumList

_BLOCK_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class CodeMatrix:
    """Row i of T is stage.scale[i] × codes[i]."""

    codes: Array  # int8, C order
    dtype: DType  # T's element type
    stage: OutputStage = field(default_factory=OutputStage)

    @property
    def rows(self) -> int:
        return int(self.codes.shape[0])

    @property
    def columns(self) -> int:
        return int(self.codes.shape[1])

    @cached_property
    def span(self) -> Interval:
        """The least and the greatest code."""
        return Interval(int(self.codes.min()), int(self.codes.max()))

    @cached_property
    def adders(self) -> int:
        """Without any sharing."""
        return int(np.count_nonzero(self.codes)) - int(np.count_nonzero(self.codes.any(axis=1)))

    def of_rows(self, rows: slice) -> "CodeMatrix":
        return CodeMatrix(self.codes[rows], self.dtype, self.stage.of_rows(rows))

    def entries(self) -> Array:
        """T itself, in a wide type."""
        scale = self.stage.scale
        return self.codes if scale is None else self.codes * scale[:, None]

    def sum_list(self) -> SumList:
        """The graph without shared sums."""
        present = self.codes != 0
        sources = np.broadcast_to(np.arange(self.columns), present.shape)[present]
        weights = self.codes[present].astype(np.float64 if self.dtype.kind == "f" else np.int64)
        starts = starts_of(present.sum(axis=1))
        return SumList(self.rows, self.columns, self.dtype, starts, sources, weights, stage=self.stage)


def row_blocks(rows: int, columns: int, multiple: int = 1) -> Iterator[slice]:
    """Runs of rows, small enough to be widened. All but the last are a multiple of `multiple` long."""
    step = max(1, _BLOCK_ENTRIES // (columns * multiple)) * multiple
    return (slice(first, min(first + step, rows)) for first in range(0, rows, step))


def code_matrix_of(sum_list: SumList) -> CodeMatrix | None:
    """With all sharing undone. None unless every weight is a whole number that fits int8."""
    flat = unshared(sum_list)
    weights = flat.weights
    if weights.min(initial=0) < -128 or weights.max(initial=0) > 127 or not is_whole(weights):
        return None
    codes = np.zeros((flat.rows, flat.columns), np.int8)
    codes[flat.owners, flat.sources] = weights
    return CodeMatrix(codes, sum_list.dtype, sum_list.stage.with_scale(flat.stage.scale))
