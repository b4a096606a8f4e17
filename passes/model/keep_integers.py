"""Quantizes as early and dequantizes as late as can be, so that pools, pads and moves handle integers."""

from typing import Any

import numpy as np

from cse_compiler.model.graph import Model
from cse_compiler.model.step import FLOAT32
from cse_compiler.model.steps import Concatenate, Dequantize, Quantize
from cse_compiler.passes.model.base import apply_rules, chain_to, has_one_reader, put_chain, source_of


def keep_integers(model: Model) -> None:
    apply_rules(model, _dequantize_later, _quantize_before_pool, _quantize_before_joining)


def dequantized(model: Model, name: str) -> tuple[str, list[Any]] | None:
    """The integers from which a Dequantize and any further lines make this tensor, and those steps."""
    source, line = chain_to(model, name, lambda one: model.step(one).line)
    return (source, line) if line and isinstance(line[0], Dequantize) else None


def _dequantize_later(model: Model, name: str) -> bool:
    if (found := dequantized(model, source_of(model, name))) is None:
        return False
    step, (source, line) = model.step(name), found
    shape, dtype = model.type(source)
    if step.only_moves:
        line = [one.rearranged(shape, lambda values: step.evaluate(values[None])[0]) for one in line]
    elif (step := step.on_codes(line, dtype)) is None:
        return False
    put_chain(model, name, [step, *line], source)
    return True


def _quantize_before_pool(model: Model, name: str) -> bool:
    """The largest of some values is still the largest after steps that rise."""

    def rises(one: str) -> bool:
        return bool(model.step(one).rises and model.step(one).is_per_channel)

    def is_float(one: str) -> bool:
        return model.type(one).dtype == FLOAT32

    if is_float(name) or not rises(name):
        return False
    pooled, steps = chain_to(model, source_of(model, name), lambda one: rises(one) and is_float(one))
    if not (model.step(pooled).picks_maxima and is_float(pooled) and has_one_reader(model, pooled)):
        return False
    put_chain(model, name, [*steps, model.step(name), model.step(pooled)], source_of(model, pooled))
    return True


def _quantize_before_joining(model: Model, name: str) -> bool:
    """Each part's quantizer can then join the steps that make it."""
    step, whole = model.step(name), source_of(model, name)
    is_uniform = isinstance(step, Quantize) and not any(map(np.ndim, step.parameters.values()))
    if not (is_uniform and isinstance(model.step(whole), Concatenate) and has_one_reader(model, whole)):
        return False
    parts = [model.add(step, part, name=f"{part}.{step.op}") for part in model.inputs(whole)]
    model.put(name, model.step(whole), *parts)
    return True
