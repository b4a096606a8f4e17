"""Folds elementwise steps into the output stage of the layer before them, or into one another."""

from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import DType, is_power_of_two
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.graph import Model
from cse_compiler.model.numbers import holds
from cse_compiler.model.stages import scaled
from cse_compiler.model.step import FLOAT32, INT32
from cse_compiler.model.steps import Pointwise
from cse_compiler.passes.model.base import apply_rules, has_one_reader, source_of


def fold_stages(model: Model) -> None:
    apply_rules(model, _fold)


def _fold(model: Model, name: str) -> bool:
    step, middle = model.step(name), source_of(model, name)
    head, dtype = model.step(middle), model.type(middle).dtype
    if not (
        step.is_per_channel and has_one_reader(model, middle) and (head.has_stage or head.is_per_channel)
    ):
        return False
    source = source_of(model, middle)
    x_dtype = model.type(source).dtype
    if head.has_stage:
        stage = head.stage
    else:  # it becomes a stage of its own
        stage = head.folded_into(OutputStage(dtype=x_dtype), x_dtype, x_dtype == FLOAT32)
        head = Pointwise(OutputStage())
    if stage is None or _may_wrap(stage, dtype):
        return False
    if (stage := step.folded_into(stage, dtype, x_dtype == FLOAT32)) is None:
        return False
    # A division is slow. Its inverse is exact for a power of two, and a layer's factor is rounded anyway.
    has_factor = not head.is_elementwise and stage.factor is not None
    if stage.divisor is not None and (has_factor or is_power_of_two(stage.divisor).all()):
        stage = replace(scaled(stage, 1 / stage.divisor.astype(np.float64), 0), divisor=None)
    if not all(np.isfinite(values).all() for values in (stage.factor, stage.addend) if values is not None):
        return False
    model.put(name, replace(head, stage=replace(stage, dtype=model.type(name).dtype)), source)
    return True


def _may_wrap(stage: OutputStage, dtype: DType) -> bool:
    """Whether storing as `dtype` may change a value, which a step folded into the stage would not see."""
    if dtype in (FLOAT32, INT32) or not stage.steps:
        return False
    return not all(end is not None and holds(dtype, end) for end in (stage.low, stage.high))
