"""Finds the least and the most value of each channel."""

import math

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.ranges import Interval
from cse_compiler.ir.stage_values import staged_wide
from cse_compiler.model.graph import Model
from cse_compiler.model.step import FLOAT32, INT32
from cse_compiler.model.steps import (
    Layer,
    Lookup,
    Pad,
    Pointwise,
    Pool,
    Quantize,
    QuantizedAdd,
    Reshape,
    Transpose,
)
from cse_compiler.passes.model.channels import is_per_channel, through


def carry_ranges(model: Model) -> None:
    bounds: dict[str, Array] = {}
    for name in model.order():
        bounds[name] = channel_bounds(model, name, bounds)
        if model.type(name).dtype != FLOAT32:
            model.nx.nodes[name]["range"] = Interval(int(bounds[name].min()), int(bounds[name].max()))


def channel_bounds(model: Model, name: str, known: dict[str, Array]) -> Array:
    """As float64 [2, channel], given those of the inputs. A float channel is constant or has no bounds."""
    shape, dtype = model.type(name)
    widest = (-np.inf, np.inf) if dtype == FLOAT32 else Interval.of_type(dtype)
    widest = model.range(name) if name == model.input and dtype != FLOAT32 else widest
    whole = np.tile(np.array(widest, np.float64)[:, None], math.prod(shape[-1:]))
    found = (
        _bounds(model, name, [known[source] for source in model.inputs(name)]) if model.inputs(name) else None
    )
    if found is None:
        return whole
    found = np.broadcast_to(np.sort(found, axis=0), whole.shape)
    is_sound = (found[0] >= widest[0]) & (found[1] <= widest[1])  # or else the value wraps
    if dtype == FLOAT32:
        is_sound = (found[0] == found[1]) & np.isfinite(found[0])
    return np.where(is_sound, found, whole)


def _bounds(model: Model, name: str, inputs: list[Array]) -> Array | None:
    step, x = model.step(name), inputs[0]
    x_dtype, hull = model.type(model.inputs(name)[0]).dtype, np.array([[x.min()], [x.max()]])
    channels = math.prod(model.type(name).shape[-1:])
    if isinstance(step, Layer):
        return _staged(step.stage, _sums(step, x), x_dtype == FLOAT32, model.type(name).dtype == FLOAT32)
    if isinstance(step, Pointwise):
        return _staged(step.stage, x, x_dtype == FLOAT32, model.type(name).dtype == FLOAT32)
    if isinstance(step, QuantizedAdd):
        total = _staged(step.first, x) + _staged(step.second, inputs[1])
        return _staged(step.stage, total, False, model.type(name).dtype == FLOAT32)
    if isinstance(step, Lookup):
        return np.array([[step.table.min()], [step.table.max()]])
    if is_per_channel(step):
        ends = through([step], x.astype(x_dtype))
        if isinstance(step, Quantize):  # it takes NaN to its low end
            return np.where(x[0] == x[1], ends, [[step.low], [step.high]])
        return ends if x_dtype != FLOAT32 else np.where(x[0] == x[1], ends, np.nan)
    if isinstance(step, Quantize):
        return np.array([[step.low], [step.high]])
    if isinstance(step, Reshape) and channels % x.shape[1] == 0:
        return np.tile(x, channels // x.shape[1])
    if isinstance(step, Reshape | Transpose):
        return hull
    if isinstance(step, Pad):
        return _including(x if channels == x.shape[1] else hull, step.value)
    if isinstance(step, Pool):
        adds_zeros = step.window.is_padded and (
            step.kind == "sum" or (step.kind == "average" and step.counts_pads)
        )
        return (_including(x, 0) if adds_zeros else x) * (step.window.taps if step.kind == "sum" else 1)
    return None


def _including(bounds: Array, value: float) -> Array:
    return np.stack([np.minimum(bounds[0], value), np.maximum(bounds[1], value)])


def read_bounds(layer: Layer, x: Array) -> Array:
    """Of each column of the layer's matrix."""
    if layer.window is None:
        return x
    return np.tile(_including(x, layer.pad_value) if layer.window.is_padded else x, layer.window.taps)


@np.errstate(invalid="ignore")
def _sums(layer: Layer, x: Array) -> Array:
    low, high = read_bounds(layer, x)
    weights = layer.matrix.astype(np.float64)
    positive, negative = weights.maximum(0), weights.minimum(0)
    return np.stack([positive @ low + negative @ high, positive @ high + negative @ low])


@np.errstate(all="ignore")
def _staged(stage: OutputStage, sums: Array, from_floats: bool = False, to_floats: bool = False) -> Array:
    """Every step of a stage is monotonic, so the ends go to the ends, unless an int32 wraps on the way."""
    if from_floats:
        is_sound = np.isfinite(sums).all(axis=0)
        totals = sums.astype(FLOAT32)
    else:
        scaled = sums * (1 if stage.scale is None else stage.scale) + (
            0 if stage.bias is None else stage.bias
        )
        shifted = scaled * (1 if stage.shift is None else 2.0 ** np.maximum(stage.shift, 0))
        is_sound = np.all((np.abs(sums + 0.5) < 2**31) & (np.abs(shifted + 0.5) < 2**31), axis=0)
        totals = np.where(is_sound, sums, 0).astype(INT32)
    ends = staged_wide(stage, totals).astype(np.float64)
    anything = np.array([[-np.inf], [np.inf]])
    if stage.thresholds is not None and not to_floats:
        counts = np.array([[0], [stage.thresholds.shape[1]]])
        anything = staged_wide(OutputStage(step=stage.step, offset=stage.offset), counts)
    anything = staged_wide(OutputStage(low=stage.low, high=stage.high), anything)
    is_sound &= np.all(np.abs(ends) < np.inf if to_floats else np.abs(ends + 0.5) < 2**31, axis=0)
    anything = np.full((2, 1), np.nan) if to_floats else anything
    return np.sort(np.where(is_sound, ends, anything), axis=0)
