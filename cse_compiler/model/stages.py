"""The rules of an output stage within a model: its type, its bounds, and how it takes in a further step."""

from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import Array, DType, is_whole
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.output_stage import ROUNDINGS, OutputStage
from cse_compiler.ir.stage_values import staged_wide
from cse_compiler.model.chains import through
from cse_compiler.model.numbers import limits, sum_type
from cse_compiler.model.step import FLOAT32, INT32, Step

LINEAR = {"scale", "bias", "factor", "addend", "low", "high"}  # the steps of a line and its clamp
_LIMITS = {"shift": (-31, 30)}


def stage_type(stage: OutputStage, sums: DType) -> DType:
    """The type of y, once each step is known to suit the kind of number that reaches it."""
    y_dtype, is_float = sums if stage.dtype is None else stage.dtype, sums == FLOAT32
    _require((stage.multiplier is None) == (stage.shift is None), "needs a multiplier and a shift together")
    _require(stage.multiplier is None or not is_float, "has a multiplier for floats")
    _require(stage.rounding in (None, *ROUNDINGS), f"has the unknown rounding {stage.rounding!r}")
    for name in stage.steps:
        is_float = name in ("factor", "addend", "divisor") or (is_float and name != "rounding")
        if name != "rounding":
            values = getattr(stage, name)
            _require(values.size and values.dtype.kind in "iuf", f"has no numbers for its {name}")
            _require(not np.isnan(values).any(), f"has NaN in its {name}")
            low, high = _LIMITS.get(name, (-(2**31), 2**31 - 1))
            fits = is_float or (
                is_whole(values) and low <= values.min().item() <= values.max().item() <= high
            )
            _require(fits, f"needs whole numbers from {low} to {high} for its {name}")
        if name == "thresholds":
            is_float = y_dtype == FLOAT32
    _require(y_dtype == FLOAT32 or not is_float, f"needs a rounding to end as {y_dtype}")
    if stage.low is not None and stage.high is not None:
        _require(np.all(stage.low <= stage.high), "has an empty clamp")
    return y_dtype


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise CompileError(f"an output stage {otherwise}")


def for_rows(stage: OutputStage, rows: int) -> OutputStage:
    """A step may be given a stage in which one number stands for every channel."""
    try:
        return stage.for_rows(rows)
    except (ValueError, IndexError):
        raise CompileError(f"an output stage needs one number, or one for each of {rows} channels") from None


@np.errstate(all="ignore")
def stage_bounds(stage: OutputStage, sums: Array, x_dtype: DType = INT32, y_dtype: DType = INT32) -> Array:
    """Every step of a stage is monotonic, so the ends go to the ends, unless an int32 wraps on the way.

    Where one may wrap, an integer y is bounded only by its thresholds and its clamp.
    """
    if x_dtype == FLOAT32:
        is_sound, totals = np.isfinite(sums).all(axis=0), sums.astype(FLOAT32)
    else:
        shifted = staged_wide(OutputStage(stage.scale, stage.bias), sums.astype(np.float64))
        shifted = shifted * (1 if stage.shift is None else 2.0 ** np.maximum(stage.shift, 0))
        is_sound = np.all((np.abs(sums + 0.5) < 2**31) & (np.abs(shifted + 0.5) < 2**31), axis=0)
        totals = np.where(is_sound, sums, 0).astype(INT32)
    ends = staged_wide(stage, totals).astype(np.float64)
    if y_dtype == FLOAT32:
        return np.sort(np.where(is_sound & np.isfinite(ends).all(axis=0), ends, np.nan), axis=0)
    anything = np.array([[-np.inf], [np.inf]])
    if stage.thresholds is not None:
        counts = np.array([[0], [stage.thresholds.shape[1]]])
        anything = staged_wide(OutputStage(step=stage.step, offset=stage.offset), counts)
    anything = staged_wide(OutputStage(low=stage.low, high=stage.high), anything)
    return np.sort(np.where(is_sound & np.all(np.abs(ends + 0.5) < 2**31, axis=0), ends, anything), axis=0)


def has_clamp(stage: OutputStage) -> bool:
    return stage.low is not None or stage.high is not None


def clamped(stage: OutputStage, step: Step, x_dtype: DType, y_dtype: DType) -> OutputStage:
    """With the clamp moved behind a monotonic step: a clamp to 0..6 and then × −2 is × −2 and then −12..0."""
    least, most = limits(x_dtype)
    ends = np.broadcast_arrays(
        least if stage.low is None else stage.low, most if stage.high is None else stage.high
    )
    after = np.sort(through([step], np.stack(ends).astype(x_dtype).reshape(2, -1)), axis=0)
    pairs = zip(after, limits(sum_type(y_dtype)), strict=True)
    low, high = (None if np.all(end == limit) else end for end, limit in pairs)
    return replace(stage, low=low, high=high)


@np.errstate(over="ignore")
def scaled(stage: OutputStage, scale: Array, bias: Array | int) -> OutputStage:
    """With × scale + bias merged into its factor and its addend."""
    factor = scale.astype(np.float64) * (1 if stage.factor is None else stage.factor)
    addend = scale.astype(np.float64) * (0 if stage.addend is None else stage.addend) + bias
    return replace(
        stage,
        factor=np.asarray(factor, FLOAT32),
        addend=np.asarray(addend, FLOAT32) if addend.any() else None,
    )
