"""Operators of two operands: a tensor and a constant, or for a sum or a difference two tensors."""

import math
from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.stage_values import staged_wide
from cse_compiler.model.requantization import ADDITION_HEADROOM, fixed_point
from cse_compiler.model.steps import Add, Affine, Clip, Pointwise, QuantizedAdd
from cse_compiler.readers.models.tflite.network.requantization import (
    UNBOUNDED,
    Ends,
    fused_ends,
    requantizing,
)
from cse_compiler.readers.models.tflite.network.subgraph import MIXES_SAMPLES, Imported, Operator


def _with_constant(operator: Operator) -> tuple[int, Imported, Array]:
    """The tensor's place, the tensor, and the constant with an entry for each index of its last axis.

    A constant that changes along other axes too has these merged into the last.
    """
    place = 0 if operator.varies(0) else 1
    x = operator.value(place)
    values = operator.floats(1 - place) if operator.is_float() else operator.constant(1 - place).codes
    rank = max(len(x.shape), values.ndim, 1)
    shape, own = ((1,) * (rank - len(one)) + one for one in (x.shape, values.shape))
    if any(size not in (1, other) for size, other in zip(own, shape, strict=True)):
        raise CompileError(f"a constant of shape {values.shape} would widen a tensor of shape {x.shape}")
    if own[0] > 1 and operator.graph.batch > 1:
        raise CompileError(MIXES_SAMPLES)
    first = next((axis for axis, size in enumerate(own) if size > 1), rank - 1)
    if values.size > 1:
        values = np.broadcast_to(values.reshape(own[first:]), shape[first:])
    name = x.name
    if first < rank - 1:
        name = operator.shaped(name, (math.prod(operator.graph.share(shape)) // values.size, values.size))
    flat = values.ravel() if values.size > 1 else values.reshape(())
    return place, Imported(name, shape), flat if operator.is_float() else flat.astype(np.int64)


def _clipped(operator: Operator, name: str, ends: Ends) -> str:
    return name if ends == UNBOUNDED else operator.add(Clip(*ends), name)


def _sum(operator: Operator) -> Imported:
    ends, signs = (
        fused_ends(operator.options(operator.kind.title())),
        (1, 1 if operator.kind == "ADD" else -1),
    )
    if operator.varies(0) and operator.varies(1):
        a, b = operator.value(0), operator.value(1)
        if a.shape != b.shape:
            raise CompileError(f"broadcasting between tensors of {a.shape} and {b.shape} is not supported")
        if not operator.is_float():
            return Imported(
                operator.add(QuantizedAdd(*_sum_stages(operator, signs, ends)), a.name, b.name), a.shape
            )
        second = b.name if signs[1] > 0 else operator.add(Affine(-1), b.name)
        return Imported(_clipped(operator, operator.add(Add(), a.name, second), ends), a.shape)
    place, x, values = _with_constant(operator)
    if operator.is_float():
        name = operator.add(Affine(signs[place], signs[1 - place] * values), x.name)
        return Imported(_clipped(operator, name, ends), x.shape)
    stages = _sum_stages(operator, signs, ends)
    constant = OutputStage(scale=np.array(0), bias=np.asarray(staged_wide(stages[1 - place], values)))
    return Imported(operator.add(QuantizedAdd(stages[place], constant, stages[2]), x.name, x.name), x.shape)


def _sum_stages(operator: Operator, signs: tuple[int, int], ends: Ends) -> list[OutputStage]:
    """For the two operands, and for their sum."""
    codings = operator.coding(0), operator.coding(1)
    common = 2 * max(coding.scale for coding in codings)
    stages = [
        replace(
            fixed_point(coding.scale / common),
            scale=np.array(ADDITION_HEADROOM),
            bias=np.array(-coding.zero_point * ADDITION_HEADROOM),
            step=None if sign > 0 else np.array(sign),
        )
        for coding, sign in zip(codings, signs, strict=True)
    ]
    last = requantizing(common / (ADDITION_HEADROOM * operator.out.scale), 0, operator.out, ends)
    return [*stages, replace(last, bias=None)]


def _product(operator: Operator) -> Imported:
    (place, x, values), ends = _with_constant(operator), fused_ends(operator.options("Mul"))
    if operator.is_float():
        return Imported(_clipped(operator, operator.add(Affine(values), x.name), ends), x.shape)
    own, other, out = operator.coding(place), operator.coding(1 - place), operator.out
    weights = np.asarray(values - other.zero_point)
    stage = requantizing(own.scale * other.scale / out.scale, -own.zero_point * weights, out, ends)
    return Imported(operator.add(Pointwise(stage.with_scale(weights)), x.name), x.shape)


def _prelu(operator: Operator) -> Imported:
    """The sum of the part above zero and of the part below it."""
    operator.value()  # the slopes must be the constant
    _, x, slopes = _with_constant(operator)
    if operator.is_float():
        below = operator.add(Affine(slopes), operator.add(Clip(None, 0), x.name))
        return Imported(operator.add(Add(), operator.add(Clip(0), x.name), below), x.shape)
    own, other, out = operator.coding(0), operator.coding(1), operator.out
    weights = np.asarray(slopes - other.zero_point)
    rising = replace(fixed_point(own.scale / out.scale), bias=np.array(-own.zero_point), low=np.array(0))
    leaking = replace(
        fixed_point(own.scale * other.scale / out.scale),
        scale=weights,
        bias=np.asarray(-own.zero_point * weights),
        low=np.where(weights > 0, -ADDITION_HEADROOM, 0),
        high=np.where(weights > 0, 0, ADDITION_HEADROOM),
    )
    last = replace(requantizing(1, 0, out), bias=None, multiplier=None, shift=None)
    return Imported(operator.add(QuantizedAdd(rising, leaking, last), x.name, x.name), x.shape)


def _extreme(operator: Operator) -> Imported:
    """The runtime compares codes, whatever their scales."""
    _, x, values = _with_constant(operator)
    return Imported(
        operator.add(Clip(values) if operator.kind == "MAXIMUM" else Clip(None, values), x.name), x.shape
    )


OPERATORS = {
    "ADD": _sum,
    "SUB": _sum,
    "MUL": _product,
    "PRELU": _prelu,
    "MINIMUM": _extreme,
    "MAXIMUM": _extreme,
}
