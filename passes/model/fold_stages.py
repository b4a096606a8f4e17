"""Folds elementwise steps into the output stage of the layer before them, or into one another."""

from dataclasses import replace
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, DType, is_power_of_two
from cse_compiler.ir.output_stage import STEPS, OutputStage
from cse_compiler.model.graph import Model
from cse_compiler.model.staged_steps import holds
from cse_compiler.model.step import FLOAT32, INT32
from cse_compiler.model.steps import Affine, Clip, Dequantize, Layer, Pointwise, Quantize
from cse_compiler.passes.model.base import apply_rules, has_one_reader, source_of
from cse_compiler.passes.model.channels import is_per_channel, through

_LINEAR = {"scale", "bias", "factor", "addend", "low", "high"}


def fold_stages(model: Model) -> None:
    apply_rules(model, _fold)


def _fold(model: Model, name: str) -> bool:
    step, middle = model.step(name), source_of(model, name)
    head = model.step(middle)
    if not (is_per_channel(step) and has_one_reader(model, middle)):
        return False
    if not (isinstance(head, Layer) or is_per_channel(head)):
        return False
    source = source_of(model, middle)
    x_dtype, in_layer = model.type(source).dtype, isinstance(head, Layer)
    if isinstance(head, Layer | Pointwise):
        stage: OutputStage | None = head.stage
    else:
        stage, head = (
            _followed(OutputStage(dtype=x_dtype), x_dtype, head, x_dtype == FLOAT32),
            Pointwise(OutputStage()),
        )
    if stage is not None:
        stage = _followed(stage, model.type(middle).dtype, step, x_dtype == FLOAT32)
    if stage is None:
        return False
    if stage.divisor is not None and (
        (in_layer and stage.factor is not None) or is_power_of_two(stage.divisor).all()
    ):
        stage = replace(_scaled(stage, 1 / stage.divisor.astype(np.float64), 0), divisor=None)
    if not all(np.isfinite(values).all() for values in (stage.factor, stage.addend) if values is not None):
        return False
    model.put(name, replace(head, stage=replace(stage, dtype=model.type(name).dtype)), source)
    return True


def _followed(stage: OutputStage, dtype: DType, step: Any, float_sums: bool) -> OutputStage | None:
    """The stage, whose y is of `dtype`, and then the step; None if no stage does both."""
    present = set(stage.steps)
    if isinstance(step, Pointwise):
        return (
            _joined(stage, step.stage)
            if dtype in (FLOAT32, INT32) and (dtype == INT32) != float_sums
            else None
        )
    if dtype != FLOAT32 and dtype != INT32 and present and not _is_clamped(stage, dtype):
        return None  # it may wrap
    if isinstance(step, Clip):
        is_whole = dtype == FLOAT32 and not float_sums and not present & {"factor", "addend", "divisor"}
        if is_whole or (dtype == FLOAT32 and "rounding" in present):
            return None  # the clamp would work on integers
        return _clamped(stage, _ends(stage, dtype, step), dtype)
    if isinstance(step, Dequantize):
        if float_sums or not present <= {"scale", "bias", "low", "high"}:
            return None
        if step.zero_point.any():
            if dtype == INT32:
                return None
            stage = replace(stage, bias=(0 if stage.bias is None else stage.bias) - step.zero_point)
        ends = _ends(stage, dtype, step) if present & {"low", "high"} else None
        return _clamped(replace(stage, factor=step.scale), ends, FLOAT32)
    if not (present <= _LINEAR and isinstance(step, Affine | Quantize)):
        return None
    if isinstance(step, Quantize):
        offset = step.zero_point if step.zero_point.any() else None
        rounding = replace(stage, divisor=step.scale, rounding=step.rounding, offset=offset)
        return _clamped(rounding, _ends(stage, dtype, step), step.dtype)
    if float_sums and present <= {"scale"} and np.all(step.scale == 1):
        return replace(stage, bias=step.bias)
    if not step.scale.all() and present & {"low", "high"}:
        return None
    ends = _ends(stage, dtype, step) if present & {"low", "high"} else None
    return _clamped(_scaled(stage, step.scale, step.bias), ends, FLOAT32)


def _is_clamped(stage: OutputStage, dtype: DType) -> bool:
    return all(end is not None and holds(dtype, end) for end in (stage.low, stage.high))


def _ends(stage: OutputStage, dtype: DType, step: Any) -> Array:
    """What a monotonic step makes of the stage's clamp, as [2, channel]."""
    least, most = Clip().ends(dtype)
    ends = np.broadcast_arrays(
        least if stage.low is None else stage.low, most if stage.high is None else stage.high
    )
    return np.sort(through([step], np.stack(ends).astype(dtype).reshape(2, -1)), axis=0)


def _clamped(stage: OutputStage, ends: Array | None, dtype: DType) -> OutputStage:
    if ends is None:
        return stage
    widest = Clip().ends(FLOAT32 if dtype == FLOAT32 else INT32)
    low, high = (None if np.all(end == limit) else end for end, limit in zip(ends, widest, strict=True))
    return replace(stage, low=low, high=high)


@np.errstate(over="ignore")
def _scaled(stage: OutputStage, scale: Array, bias: Array | int) -> OutputStage:
    factor = scale.astype(np.float64) * (1 if stage.factor is None else stage.factor)
    addend = scale.astype(np.float64) * (0 if stage.addend is None else stage.addend) + bias
    return replace(
        stage,
        factor=np.asarray(factor, FLOAT32),
        addend=np.asarray(addend, FLOAT32) if addend.any() else None,
    )


def _joined(first: OutputStage, second: OutputStage) -> OutputStage | None:
    """If each step of the second has its place after those of the first."""
    if not set(first.steps) <= {"scale", "bias", "factor", "addend"} or not second.steps:
        return None
    if first.steps and STEPS.index(first.steps[-1]) >= STEPS.index(second.steps[0]):
        return None
    return replace(second, **{name: getattr(first, name) for name in first.steps})
