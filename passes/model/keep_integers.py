"""Quantizes as early and dequantizes as late as can be, so that pools, pads and moves handle integers."""

from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, DType
from cse_compiler.model.graph import Model
from cse_compiler.model.staged_steps import holds
from cse_compiler.model.step import FLOAT32
from cse_compiler.model.steps import (
    Affine,
    Clip,
    Dequantize,
    Pad,
    Pointwise,
    Pool,
    Quantize,
    Reshape,
    Step,
    Transpose,
)
from cse_compiler.passes.model.base import apply_rules, chain_to, has_one_reader, put_chain, source_of
from cse_compiler.passes.model.channels import as_line, is_per_channel, rearranged, through


def keep_integers(model: Model) -> None:
    apply_rules(model, _dequantize_later, _quantize_before_pool)


def dequantized(model: Model, name: str) -> tuple[str, list[Any]] | None:
    """The integers from which a Dequantize and any Affines make this tensor, and those steps."""
    first, affines = chain_to(model, name, lambda one: isinstance(model.step(one), Affine))
    if not isinstance(model.step(first), Dequantize):
        return None
    return source_of(model, first), [model.step(first), *affines]


def code_of(value: Array | float, line: list[Step], dtype: DType) -> int | None:
    """The one integer that the steps turn into this value everywhere, if there is one."""
    slope, intercept = as_line(line)
    with np.errstate(all="ignore"):
        code = np.rint((value - intercept) / slope).ravel()[:1]
    if holds(dtype, code) and np.all(through(line, code.astype(dtype)) == value):
        return int(code[0])
    return None


def _is_max_pool(step: Step) -> bool:
    return isinstance(step, Pool) and step.kind == "max"


def _rises(step: Step) -> bool:
    """Whether the step keeps the order of each channel's values."""
    if isinstance(step, Pointwise):
        stage = step.stage
        return set(stage.steps) <= {"thresholds", "step", "offset"} and (
            stage.step is None or stage.step.min() > 0
        )
    is_scaling = isinstance(step, Affine | Quantize | Dequantize) and bool(np.all(step.scale > 0))
    return is_per_channel(step) and (is_scaling or isinstance(step, Clip))


def _dequantize_later(model: Model, name: str) -> bool:
    step, floats = model.step(name), source_of(model, name)
    if (found := dequantized(model, floats)) is None:
        return False
    source, line = found
    shape, dtype = model.type(source)
    slope, intercept = as_line(line)
    if isinstance(step, Reshape | Transpose):
        move = step
        line = [rearranged(one, shape, lambda values: move.evaluate(values[None])[0]) for one in line]
    elif isinstance(step, Pad) and slope.size == intercept.size == 1:
        if (code := code_of(step.value, line, dtype)) is None:
            return False
        step = Pad(step.pads, code)
    elif isinstance(step, Clip) and all(map(_rises, line)):
        ends = [end if np.isinf(end).all() else code_of(end, line, dtype) for end in (step.low, step.high)]
        if any(end is None for end in ends) or dtype.itemsize > 2:
            return False
        step = Clip(*ends)
    elif not (_is_max_pool(step) and all(map(_rises, line))):
        return False
    put_chain(model, name, [step, *line], source)
    return True


def _quantize_before_pool(model: Model, name: str) -> bool:
    if model.type(name).dtype == FLOAT32 or not _rises(model.step(name)):
        return False

    def belongs(one: str) -> bool:
        return isinstance(model.step(one), Affine | Clip) and _rises(model.step(one))

    pooled, steps = chain_to(model, source_of(model, name), belongs)
    if not (
        _is_max_pool(model.step(pooled))
        and model.type(pooled).dtype == FLOAT32
        and has_one_reader(model, pooled)
    ):
        return False
    put_chain(model, name, [*steps, model.step(name), model.step(pooled)], source_of(model, pooled))
    return True
