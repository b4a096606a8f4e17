"""The product with a constant matrix. It has no `emit`, since a microkernel is chosen for each layer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse

from cse_compiler.base.arrays import Array, is_whole
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.stage_values import staged
from cse_compiler.model.numbers import holds, including, sum_type
from cse_compiler.model.stages import for_rows, stage_bounds, stage_type
from cse_compiler.model.step import FLOAT32, Step, TensorType
from cse_compiler.model.window import Window


@dataclass(frozen=True, eq=False)
class Layer(Step):
    """y = stage(T·x) on the last axis, or on each patch of a window, ordered (row, column, channel).

    `matrix` may be given dense, and is kept as a scipy csr_array. Sums are float32 for a float x, else int32.
    """

    has_stage = widens = True
    matrix: Any
    stage: OutputStage = field(default_factory=OutputStage)
    window: Window | None = None
    pad_value: float = 0

    def __post_init__(self) -> None:
        self.require(self.matrix.ndim == 2 and min(self.matrix.shape), "needs a matrix with rows and columns")
        matrix = scipy.sparse.csr_array(self.matrix, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        stage = for_rows(self.stage, matrix.shape[0])
        self._set(matrix=matrix, stage=stage, pad_value=np.asarray(self.pad_value).item())

    def result(self, *inputs: TensorType) -> TensorType:
        (x,), (rows, columns) = inputs, self.matrix.shape
        self.require(x.shape, "needs an axis to sum over")
        outer, taps = (self.window.positions(x.shape), self.window.taps) if self.window else (x.shape[:-1], 1)
        self.require(columns == taps * x.shape[-1], f"has {columns} columns for {taps * x.shape[-1]} inputs")
        self.require(np.isfinite(self.matrix.data).all(), "has a weight that is not finite")
        if x.dtype != FLOAT32:
            self.require(is_whole(self.matrix.data), f"needs whole weights for {x.dtype} input")
            self.require(holds(x.dtype, self.pad_value), f"pads {x.dtype} with {self.pad_value}")
        return TensorType((*outer, rows), stage_type(self.stage, sum_type(x.dtype)))

    def evaluate(self, *inputs: Array) -> Array:
        (x,) = inputs
        if self.window:
            patches = self.window.patches(x, self.pad_value)
            x = patches.reshape(*patches.shape[:3], self.matrix.shape[1])
        wide = np.float64 if x.dtype == FLOAT32 else np.int64
        sums = (self.matrix.astype(wide) @ x.reshape(-1, x.shape[-1]).T.astype(wide)).T
        return staged(self.stage, sums.reshape(*x.shape[:-1], sums.shape[1]).astype(sum_type(x.dtype)))

    def details(self) -> str:
        stage = f"; {self.stage}" if self.stage.steps else ""
        spacing = self.window.spacing if self.window else []
        return ", ".join([self._kind, *spacing, f"{self.matrix.nnz} weights"]) + stage

    @property
    def title(self) -> str:
        strides = self.window.strides if self.window else (1, 1)
        return self._kind + ", stride {}×{}".format(*strides) * (strides != (1, 1))

    @property
    def _kind(self) -> str:
        outputs, inputs, groups = self.matrix.shape[0], self.matrix.shape[1] // self.taps, self.groups
        if self.window is None:
            return f"dense {inputs}→{outputs}"
        size = "{}×{}".format(*self.window.size)
        channels = f"{inputs}→" * (inputs != outputs) + f"{outputs} channel" + "s" * (inputs * outputs > 1)
        if groups == inputs > 1:
            return f"depthwise {size}, {channels}"
        return f"conv {size}, {channels}" + f" in {groups} groups" * (groups > 1)

    @property
    def groups(self) -> int:
        """The most groups that a convolution's weights keep to. A model has them only as zeros."""
        if self.window is None or not self.matrix.nnz:
            return 1
        entries = self.matrix.tocoo()
        rows, channels = self.matrix.shape[0], self.matrix.shape[1] // self.taps
        return next(
            groups
            for groups in range(math.gcd(rows, channels), 0, -1)
            if rows % groups == channels % groups == 0
            and np.array_equal(
                entries.row // (rows // groups), entries.col % channels // (channels // groups)
            )
        )

    @staticmethod
    def over_patches(filters: Array, taps: int, groups: int) -> Any:
        """The matrix, with each row spread from the channels of its group to those of the whole patch."""
        rows, depth = len(filters), filters.shape[1] // taps
        row, column = np.nonzero(filters)
        spread = (column // depth * groups + row // (rows // groups)) * depth + column % depth
        return scipy.sparse.csr_array(
            (filters[row, column], (row, spread)), shape=(rows, taps * groups * depth)
        )

    def filters(self, groups: int) -> Array:
        """The way back from `over_patches`."""
        (rows, columns), entries = self.matrix.shape, self.matrix.tocoo()
        depth = columns // self.taps // groups
        filters = np.zeros((rows, self.taps * depth), self.matrix.dtype)
        filters[entries.row, entries.col // (groups * depth) * depth + entries.col % depth] = entries.data
        return filters

    @property
    def taps(self) -> int:
        return self.window.taps if self.window else 1

    @property
    def fan_in(self) -> int:
        """The weights of one filter, zeros included. A depthwise or grouped one spans few channels."""
        if self.window is None or not self.matrix.nnz:
            return int(self.matrix.shape[1])
        channels = self.matrix.indices % (self.matrix.shape[1] // self.window.taps)
        starts = self.matrix.indptr[:-1][np.diff(self.matrix.indptr) > 0]
        spans = np.maximum.reduceat(channels, starts) - np.minimum.reduceat(channels, starts) + 1
        return self.window.taps * int(spans.max())

    def column_bounds(self, x: Array) -> Array:
        """Of what each column of the matrix multiplies, given the bounds of x's channels."""
        x = np.broadcast_to(x, (2, self.matrix.shape[1] // self.taps))
        if self.window is None:
            return x
        return np.tile(including(x, self.pad_value) if self.window.is_padded else x, self.window.taps)

    def bounds(self, x: TensorType, y: TensorType, *inputs: Array) -> Array:
        (low, high), weights = self.column_bounds(inputs[0]), self.matrix.astype(np.float64)
        positive, negative = weights.maximum(0), weights.minimum(0)
        sums = np.stack([positive @ low + negative @ high, positive @ high + negative @ low])
        return stage_bounds(self.stage, sums, x.dtype, y.dtype)

    def with_pads(self, pads: Sequence[tuple[int, int]], value: float) -> Step | None:
        if not self.window or (self.window.is_padded and self.pad_value != value):
            return None
        window = self.window.with_pads(pads)
        return replace(self, window=window, pad_value=value) if window else None

    def keeps_channels(self, x: TensorType, y: TensorType) -> bool:
        """A depthwise convolution does."""
        entries = self.matrix.tocoo()
        return bool(
            self.window and x.channels == y.channels and np.all(entries.col % x.channels == entries.row)
        )
