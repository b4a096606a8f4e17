"""Bilinear resizing of an image."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, narrowest
from cse_compiler.model.numbers import holds, sum_type
from cse_compiler.model.step import FLOAT32, Code, Step, TensorType

WEIGHT_BITS = 10  # after the point, for integers


@dataclass(frozen=True, eq=False)
class Bilinear(Step):
    """Each row of y lies between two of x, which `rows` has as [2, height]; the same holds for columns.

    A share is the weight of the second of the two. For bytes it is fixed-point, and halves round away from
    zero. The arithmetic is in TFLite's order, so that a later rounding falls as it does there.
    """

    rows: Array
    row_shares: Array
    columns: Array
    column_shares: Array

    def result(self, *inputs: TensorType) -> TensorType:
        (x,) = inputs
        self.require(
            len(x.shape) == 3 and (x.dtype == FLOAT32 or x.dtype.itemsize == 1), f"cannot resize {x}"
        )
        for (places, shares), size in zip(self._axes, x.shape, strict=False):
            fits = places.shape == (2, shares.size) and shares.ndim == 1 and shares.dtype == sum_type(x.dtype)
            is_inside = fits and places.dtype.kind == "i" and np.all((places >= 0) & (places < size))
            self.require(is_inside, f"has places or shares that do not suit {x}")
            self.require(x.dtype == FLOAT32 or holds(np.dtype(np.int8), shares >> 4), "has too big a share")
        return TensorType((len(self.row_shares), len(self.column_shares), x.channels), x.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        x = inputs[0].astype(sum_type(inputs[0].dtype))
        corners = [x[:, rows][:, :, columns] for columns in self.columns for rows in self.rows]
        return np.asarray(
            _mixed(corners, self.row_shares[:, None, None], self.column_shares[:, None]), inputs[0].dtype
        )

    def emit(self, code: Code) -> None:
        (x,), (height, width, channels) = code.inputs, code.y_type.shape

        def between(axis: int, at: Any, stride: int) -> tuple[list[Any], Any]:
            places, shares = self._axes[axis]
            offsets = [code.index(code.constants(narrowest(own))[at]) * stride for own in places]
            return offsets, code.constants(shares)[at]

        with code.loop(0, height) as row:
            lines, down = between(0, row, code.x_types[0].shape[1] * channels)
            with code.loop(0, width) as column:
                pixels, across = between(1, column, channels)
                starts = [x + line + pixel for pixel in pixels for line in lines]
                y = code.y + (row * width + column) * channels
                with code.runs(channels) as (at, lanes):
                    corners = [start.load(at, lanes).to(sum_type(x.dtype)) for start in starts]
                    y[at] = _mixed(corners, down, across).to(x.dtype)

    def keeps_channels(self, x: TensorType, y: TensorType) -> bool:
        return True

    @property
    def _axes(self) -> list[tuple[Array, Array]]:
        return [(self.rows, self.row_shares), (self.columns, self.column_shares)]


def _mixed(corners: list[Any], down: Any, across: Any) -> Any:
    """Of numpy's arrays, or of values of the code. The corners go down first."""
    one = 1 if down.dtype == FLOAT32 else 1 << WEIGHT_BITS
    weights = [(tall, wide) for wide in (one - across, across) for tall in (one - down, down)]
    first, *others = (corner * tall * wide for corner, (tall, wide) in zip(corners, weights, strict=True))
    total = sum(others, first)
    if down.dtype == FLOAT32:
        return total
    return total + (total >> 31) + (1 << 2 * WEIGHT_BITS - 1) >> 2 * WEIGHT_BITS
