"""The output stage in numpy."""

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.ir.output_stage import ROUNDING_LIMIT, OutputStage


def staged(stage: OutputStage, totals: Array) -> Array:
    """The last axis of `totals` runs over the rows."""
    y_dtype = totals.dtype if stage.dtype is None else stage.dtype
    return staged_wide(stage, totals).astype(y_dtype)


@np.errstate(all="ignore")
def staged_wide(stage: OutputStage, totals: Array) -> Array:
    """As `staged`, before the value takes y's type. Integers come in int64."""
    value: Array = totals if totals.dtype.kind == "f" else totals.astype(np.int64)
    if stage.scale is not None:
        value = value * stage.scale.astype(value.dtype)
    if stage.bias is not None:
        value = value + stage.bias.astype(value.dtype)
    if stage.multiplier is not None and stage.shift is not None:
        multiplier, shift = stage.multiplier.astype(np.int64), stage.shift.astype(np.int64)
        value = _requantized(value, multiplier, shift, stage.rounds_twice)
    for operation, operand in (np.multiply, stage.factor), (np.add, stage.addend), (np.divide, stage.divisor):
        if operand is not None:
            value = operation(value.astype(np.float32), operand.astype(np.float32))
    if stage.rounding is not None:
        value = rounded(value.astype(np.float32), stage.rounding)
    if stage.thresholds is not None:
        y_dtype = totals.dtype if stage.dtype is None else stage.dtype
        count = np.zeros(value.shape, y_dtype if y_dtype.kind == "f" else np.int64)
        for column in stage.thresholds.T:
            count = count + ~(value < column.astype(value.dtype))
        value = count
    if stage.step is not None:
        value = value * stage.step.astype(value.dtype)
    if stage.offset is not None:
        value = value + stage.offset.astype(value.dtype)
    if stage.low is not None:
        value = np.maximum(value, stage.low.astype(value.dtype))
    if stage.high is not None:
        value = np.minimum(value, stage.high.astype(value.dtype))
    return value


def rounded(values: Array, rounding: str) -> Array:
    value = np.minimum(np.fmax(values.astype(np.float64), -ROUNDING_LIMIT), ROUNDING_LIMIT)
    size, sign = np.abs(value), np.sign(value)
    whole: Array = {
        "half-even": lambda: np.rint(value),
        "half-away": lambda: sign * np.floor(size + 0.5),
        "half-toward-zero": lambda: sign * np.ceil(size - 0.5),
        "floor": lambda: np.floor(value),
        "ceil": lambda: np.ceil(value),
        "toward-zero": lambda: np.trunc(value),
        "away": lambda: sign * np.ceil(size),
    }[rounding]()  # type: ignore[no-untyped-call]
    return whole.astype(np.int64)


def _requantized(value: Array, multiplier: Array, shift: Array, rounds_twice: bool) -> Array:
    result: Array
    if rounds_twice:
        right = np.maximum(-shift, 0)
        high = ((value << np.maximum(shift, 0)).astype(np.int32) * multiplier + (1 << 30)) >> 31
        mask = (1 << right) - 1
        result = (high >> right) + ((high & mask) > (mask >> 1) + (high < 0))
    else:
        result = ((value.astype(np.int32) * multiplier >> (30 - shift)) + 1) >> 1
    return np.asarray(result.astype(np.int32), np.int64)
