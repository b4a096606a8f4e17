"""Replaces the floats between a sum and its quantizer with thresholds, or with a fixed-point multiplier.

    a quantizer with                                         becomes
    up to 4 levels                                           thresholds, also on a float x
    an integer sum, and halves rounded away from zero        a fixed-point multiplier, if 30 bits have room
    up to 16 levels, after a fully connected integer layer   thresholds
    anything else                                            a float32 factor and a rounding

Thresholds are found by bisection on the float32 steps themselves, so each sum keeps its level.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, DType
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.ranges import Interval
from cse_compiler.model.chains import as_line, through
from cse_compiler.model.graph import Model
from cse_compiler.model.step import FLOAT32, INT32
from cse_compiler.model.steps import Clip, Layer, Pointwise, Quantize
from cse_compiler.passes.model.base import chain_to, has_one_reader, source_of

_CHEAP_THRESHOLDS = 3  # no dearer than a multiplication and a rounding
_MOST_THRESHOLDS = 15  # where a stage runs just once a sample
_FLOATS = Interval(-0x71800000, 0x71800000)  # ±2**100, as `_float_at` numbers them


def integer_stages(model: Model) -> None:
    for name in model.order():
        is_integer = model.type(name).dtype != FLOAT32
        if is_integer and _is_monotonic(model, name) and model.type(source_of(model, name)).dtype == FLOAT32:
            _rewrite(model, name)


def _is_monotonic(model: Model, name: str) -> bool:
    return bool(model.step(name).is_monotonic and model.step(name).is_per_channel)


def _rewrite(model: Model, name: str) -> None:
    """`name` is a quantizer: a monotonic step from floats to integers."""

    def belongs(one: str) -> bool:
        return _is_monotonic(model, one) and model.type(one).dtype == FLOAT32

    source, steps = chain_to(model, source_of(model, name), belongs)
    steps.append(model.step(name))
    x, dtype = model.type(source), model.type(name).dtype
    span = _FLOATS if x.dtype == FLOAT32 else model.range(source)
    channels, levels = x.channels, model.range(name)
    count, stage = levels.high - levels.low, None
    if x.dtype != FLOAT32 and span.magnitude >= 2**30:
        return
    if count > _CHEAP_THRESHOLDS and x.dtype == INT32:
        stage = _fixed_point(steps, span, channels)
    runs_once = x.dtype == INT32 and x.size == channels
    if stage is None and count <= (_MOST_THRESHOLDS if runs_once else _CHEAP_THRESHOLDS):
        stage = _thresholds(steps, span, levels, channels, x.dtype)
    if stage is not None:
        model.put(name, Pointwise(replace(stage, dtype=dtype)), source)
        model.prune()
        _join_layer(model, name)


def _float_at(numbers: Array) -> Array:
    """The float32 values in their order, with zero at 0."""
    return np.asarray(np.copysign(np.abs(numbers).astype(np.int32).view(np.float32), numbers), np.float32)


def _thresholds(
    steps: list[Any], span: Interval, levels: Interval, channels: int, x_dtype: DType
) -> OutputStage:
    """Bisects on the steps themselves, so that every input gets the very level that float32 gives it.

    For each threshold and channel at once, `below` is an input that has not passed it, and `reached` one that
    has. They close in until they are neighbours. In a channel whose levels fall, the count is negated.
    """

    def level_at(numbers: Array) -> Array:
        return through(steps, _float_at(numbers) if x_dtype == FLOAT32 else numbers.astype(x_dtype)).astype(
            np.int64
        )

    count = max(levels.high - levels.low, 1)
    below, reached = (np.full((count, channels), end) for end in (span.low - 1, span.high + 1))
    falls = level_at(below[:1] + 1)[0] > level_at(reached[:1] - 1)[0]
    sign, first = np.where(falls, -1, 1), np.where(falls, levels.high, levels.low)
    while (is_open := reached - below > 1).any():
        middle = (below + reached) // 2
        is_past = (level_at(middle) - first) * sign > np.arange(count)[:, None]
        below, reached = (
            np.where(is_open & ~is_past, middle, below),
            np.where(is_open & is_past, middle, reached),
        )
    found = reached.T
    if x_dtype == FLOAT32:
        found = np.select([found == span.low, found > span.high], [-np.inf, np.inf], _float_at(found)).astype(
            FLOAT32
        )
    if count == 2 and np.array_equal(found[:, 0], found[:, 1]):  # −1 and +1, with nothing between
        found, sign = found[:, :1], 2 * sign
    return OutputStage(thresholds=found, step=_unless(sign, 1), offset=_unless(first, 0))


def _unless(values: Array, idle: int) -> Array | None:
    return None if np.all(values == idle) else values


def _fixed_point(steps: list[Any], span: Interval, channels: int) -> OutputStage | None:
    """A line, clips and a rounding as (sum × scale + bias) × multiplier × 2**shift, and a clamp.

    The line's intercept is seldom whole in units of the sum. So `scale` is the largest power of two that
    keeps the sum within 30 bits, and the bias is rounded only after that, as finely as float32 would.
    """
    quantizer, line = steps[-1], [step for step in steps[:-1] if not isinstance(step, Clip)]
    if not isinstance(quantizer, Quantize) or quantizer.rounding != "half-away":
        return None
    if any(step.line is None for step in line):
        return None
    slope, intercept = as_line(line)
    if not slope.all():
        return None
    bias, factor = (
        np.broadcast_to(values, channels) for values in (intercept / slope, slope / quantizer.scale)
    )
    room = 30 - math.ceil(span.magnitude + np.abs(bias).max() + 1).bit_length()
    fraction, shift = np.frexp(np.abs(factor) / 2.0**room)
    room -= max(0, -31 - int(shift.min()))  # a shift has its limit
    fraction, shift = np.frexp(np.abs(factor) / 2.0**room)
    if room < 4 or shift.max() > -8:
        return None
    low, high = np.sort(through(steps, np.tile(np.array(span)[:, None], channels)).astype(np.int64), axis=0)
    scale = np.sign(factor).astype(np.int64) << room
    return OutputStage(
        scale=scale,
        bias=_unless(np.rint(bias * scale).astype(np.int64), 0),
        multiplier=np.minimum(np.rint(fraction * 2**31), 2**31 - 1).astype(np.int64),
        shift=shift,
        offset=_unless(quantizer.zero_point, 0),
        low=low,
        high=high,
    )


def _join_layer(model: Model, name: str) -> None:
    """Make the stage that of the layer before it. Rows whose levels fall are negated, so that all rise."""
    source, stage = source_of(model, name), model.step(name).stage
    layer = model.step(source)
    if not (isinstance(layer, Layer) and model.type(source).dtype == INT32 and has_one_reader(model, source)):
        return
    if not set(layer.stage.steps) <= {"bias"}:
        return
    rows = layer.matrix.shape[0]
    bias = np.zeros(rows, np.int64) if layer.stage.bias is None else layer.stage.bias.astype(np.int64)
    if stage.thresholds is None:
        signs, added = np.ones(rows, np.int64), bias * stage.scale + (0 if stage.bias is None else stage.bias)
        if np.abs(bias * stage.scale).max() >= 2**29:
            return
        stage = replace(stage, bias=_unless(added, 0))
    else:
        step = np.ones(rows, np.int64) if stage.step is None else stage.step
        signs, found = np.sign(step), stage.thresholds - bias[:, None]
        first = np.minimum(step, 0) * found.shape[1] + (0 if stage.offset is None else stage.offset)
        found = np.where(signs[:, None] < 0, 1 - found[:, ::-1], found)
        stage = replace(stage, thresholds=found, step=_unless(np.abs(step), 1), offset=_unless(first, 0))
    matrix = layer.matrix.astype(np.int64) * signs[:, None]
    model.put(name, replace(layer, matrix=matrix, stage=stage), source_of(model, source))
    model.nx.remove_node(source)
