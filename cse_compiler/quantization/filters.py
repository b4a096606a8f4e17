"""An integer layer as real weights, and the way back from codes to a layer.

Values count from their tensor's zero point, in the tensor's own steps. So no scale of a tensor is needed.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cse_compiler.base.arrays import Array, DType, narrowest
from cse_compiler.model.graph import Model
from cse_compiler.model.numbers import limits, shrunk
from cse_compiler.model.step import FLOAT32
from cse_compiler.model.steps import Layer
from cse_compiler.quantization.lines import ClampedLine

_MOST_BIAS = 2**24  # in steps of the sum


class LayerCodes(NamedTuple):
    """A layer's new weights, which are scale × codes, and its new bias."""

    codes: Array  # (rows, taps × channels of a group)
    scale: Array  # of each row
    bias: Array

    @property
    def weights(self) -> Array:
        return np.asarray(self.codes * self.scale[:, None])


def to_int8(weights: Array, bias: Array, has_one_scale: bool = False) -> LayerCodes:
    scale = _usable(np.abs(weights).max(axis=1) / 127, bias, has_one_scale)
    return LayerCodes(np.rint(weights / scale[:, None]).astype(np.int64), scale, bias)


def usable_codes(codes: Array, scale: Array, bias: Array, has_one_scale: bool) -> LayerCodes:
    """Without the rows whose scale is too small to matter, or to count their bias in."""
    least = _usable(scale * codes.any(axis=1), bias, has_one_scale)
    return LayerCodes(np.where((least <= 2 * scale)[:, None], codes, 0).astype(np.int64), least, bias)


def _usable(scale: Array, bias: Array, has_one_scale: bool) -> Array:
    scale = np.maximum(scale, np.abs(bias) / _MOST_BIAS)
    scale = np.full_like(scale, scale.max()) if has_one_scale else scale
    return np.where(scale > 0, scale, 2.0**-16)


@dataclass(frozen=True, eq=False)
class Filters:
    """y = clip(weights · patch + bias, low, high), where a row reads only the channels of its group."""

    layer: Layer
    weights: Array  # (rows, taps × channels of a group)
    bias: Array
    low: Array
    high: Array
    groups: int
    x_zero: int
    y_zero: int
    y_dtype: DType
    has_one_scale: bool = False  # its file has no place for a scale for each row

    @classmethod
    def of(cls, model: Model, name: str, line: ClampedLine) -> "Filters":
        """`line` is that of the layer's stage."""
        layer, (x,), y_dtype = model.step(name), model.inputs(name), model.type(name).dtype
        x_zero, y_zero = zero_point_of(model, x), zero_point_of(model, name)
        groups = layer.groups
        line = line.clamped(*limits(y_dtype)).then(1, -y_zero)
        weights = np.reshape(line.gain, (-1, 1)) * layer.filters(groups)
        bias = line.bias + x_zero * weights.sum(axis=1)
        return cls(layer, weights, bias, line.low, line.high, groups, x_zero, y_zero, y_dtype)

    @property
    def is_depthwise(self) -> bool:
        return self.groups > 1 and self.weights.shape[1] == self.layer.taps

    def patches(self, x: Array) -> Array:
        """What the rows of each group multiply, as (groups, vectors, columns)."""
        window, taps = self.layer.window, self.layer.taps
        patches = window.patches(x, self.layer.pad_value) if window else x
        by_group = patches.reshape(-1, taps, self.groups, self.weights.shape[1] // taps).transpose(2, 0, 1, 3)
        return by_group.reshape(self.groups, -1, self.weights.shape[1]).astype(np.float32) - self.x_zero

    def with_codes(self, new: LayerCodes) -> Layer:
        bias = new.bias - self.x_zero * new.weights.sum(axis=1)
        line = ClampedLine(new.scale, bias, self.low, self.high).then(1, self.y_zero)
        matrix = Layer.over_patches(narrowest(new.codes), self.layer.taps, self.groups)
        return replace(self.layer, matrix=matrix, stage=line.as_stage(self.y_dtype, self.y_zero))


def zero_point_of(model: Model, name: str) -> int:
    """Zero, unless the tensor has one for all its entries."""
    step = model.step(name)
    offset = step.stage.offset if step.has_stage and step.stage.thresholds is None else None
    known = shrunk(np.asarray(model.nx.nodes[name].get("zero_point", 0 if offset is None else offset)))
    return 0 if model.type(name).dtype == FLOAT32 or known.ndim else int(known)
