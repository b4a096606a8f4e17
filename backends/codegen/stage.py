"""Emits the output stage, for one value or a vector of them."""

from collections.abc import Callable

import numpy as np

from cse_compiler.backends.codegen.requantize import Parameter
from cse_compiler.backends.codegen.values import Value, type_suffix
from cse_compiler.base.arrays import Array
from cse_compiler.ir.output_stage import OutputStage

_INT32, _INT64 = np.dtype(np.int32), np.dtype(np.int64)


def apply_stage(
    stage: OutputStage,
    total: Value,
    parameter: Parameter,
    short: Callable[[Value, Parameter], Value] | None = None,
) -> Value:
    """`short` is a quicker way to requantize, if there is one."""
    value, y_dtype = total, total.dtype if stage.dtype is None else stage.dtype
    if stage.scale is not None:
        value *= parameter("scale", stage.scale, value.dtype)
    if stage.bias is not None:
        value += parameter("bias", stage.bias, value.dtype)
    if short is not None:
        value = short(value.to(_INT32), parameter)
    elif stage.multiplier is not None and stage.shift is not None:
        requantize = _round_twice if stage.rounds_twice else _round_once
        multiplier = parameter("multiplier", stage.multiplier, _INT32)
        value = requantize(value.to(_INT32), multiplier, stage.shift.astype(np.int64), parameter)
    if stage.thresholds is not None:
        reached = [
            (value >= parameter(f"threshold {number}", column, value.dtype)).to(_INT32)
            for number, column in enumerate(stage.thresholds.T)
        ]
        value = sum(reached[1:], reached[0]).to(y_dtype if y_dtype.kind == "f" else _INT32)
    if stage.step is not None:
        value *= parameter("step", stage.step, value.dtype)
    if stage.offset is not None:
        value += parameter("offset", stage.offset, value.dtype)
    if short is not None and stage.low is not None and stage.high is not None and value.dtype == _INT32:
        # In this form LLVM finds Arm's ssat.
        kind = type_suffix(_INT32, value.lanes)
        value = value.intrinsic(f"llvm.smax.{kind}", value, value.coerce(parameter("low", stage.low, _INT32)))
        return value.intrinsic(
            f"llvm.smin.{kind}", value, value.coerce(parameter("high", stage.high, _INT32))
        ).to(y_dtype)
    if stage.low is not None:
        value = value.at_least(parameter("low", stage.low, value.dtype))
    if stage.high is not None:
        value = value.at_most(parameter("high", stage.high, value.dtype))
    return value.to(y_dtype)


def _round_twice(value: Value, multiplier: Value, shift: Array, parameter: Parameter) -> Value:
    if np.any(shift > 0):
        value <<= parameter("left shift", np.maximum(shift, 0), _INT32)
    high = ((value.to(_INT64) * multiplier.to(_INT64) + (1 << 30)) >> 31).to(_INT32)
    if not np.any(shift < 0):
        return high
    right = parameter("right shift", np.maximum(-shift, 0), _INT32)
    mask = ~(high.coerce(-1) << right)
    rounds_up = ((mask >> 1) - (high >> 31)) < (high & mask)
    return (high >> right) + rounds_up.to(_INT32)


def _round_once(value: Value, multiplier: Value, shift: Array, parameter: Parameter) -> Value:
    halves = (value.to(_INT64) * multiplier.to(_INT64)) >> parameter("shift", 30 - shift, _INT64)
    return ((halves + 1) >> 1).to(_INT32)
