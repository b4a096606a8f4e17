"""Operators of two operands: a tensor and a constant, or two tensors that are broadcast."""

import math
from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.stage_values import staged_wide
from cse_compiler.model.requantization import ADDITION_HEADROOM, fixed_point
from cse_compiler.model.steps import (
    Activation,
    Add,
    Affine,
    Clip,
    Divide,
    Extreme,
    Multiply,
    Pointwise,
    QuantizedAdd,
    QuantizedMultiply,
    Step,
)
from cse_compiler.readers.models.tflite.network.requantization import (
    UNBOUNDED,
    Ends,
    fused_ends,
    requantizing,
)
from cse_compiler.readers.models.tflite.network.subgraph import MIXES_SAMPLES, Imported, Operator

_SQUARE_HEADROOM = 2**7  # so that the square of a difference fits in 32 bits


def _is_pair(operator: Operator) -> bool:
    """Whether both operands must be tensors. A constant must, if the result is bigger than the other one."""
    if operator.varies(0) and operator.varies(1):
        return True
    return math.prod(operator.common_shape()) > math.prod(operator.value(int(operator.varies(1))).shape)


def _paired(operator: Operator, step: Step, negates: bool = False) -> Imported:
    shape = operator.common_shape()
    a, b = (operator.operand(place, len(shape)) for place in (0, 1))
    b = b._replace(name=operator.add(Affine(-1), b.name)) if negates else b
    return operator.on_axes(lambda _: step, shape, a, b)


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


def _clipped(operator: Operator, y: Imported, ends: Ends) -> Imported:
    return y if ends == UNBOUNDED else _then(operator, y, Clip(*ends))


def _then(operator: Operator, x: Imported, step: Step) -> Imported:
    return Imported(operator.add(step, x.name), x.shape)


def _sum(operator: Operator) -> Imported:
    ends, sign = fused_ends(operator.options(operator.kind.title())), 1 if operator.kind == "ADD" else -1
    if operator.is_float():
        return _clipped(operator, _float_sum(operator, sign), ends)
    sides, unit = _common_scale(operator, sign, ADDITION_HEADROOM)
    last = replace(requantizing(unit / operator.out.scale, 0, operator.out, ends), bias=None)
    if _is_pair(operator):
        return _paired(operator, QuantizedAdd(sides[0], sides[1], last))
    place, x, values = _with_constant(operator)
    constant = OutputStage(scale=np.array(0), bias=np.asarray(staged_wide(sides[1 - place], values)))
    return Imported(operator.add(QuantizedAdd(sides[place], constant, last), x.name, x.name), x.shape)


def _float_sum(operator: Operator, sign: int) -> Imported:
    if _is_pair(operator):
        return _paired(operator, Add(), negates=sign < 0)
    (place, x, values), signs = _with_constant(operator), (1, sign)
    return _then(operator, x, Affine(signs[place], signs[1 - place] * values))


def _common_scale(operator: Operator, sign: int, headroom: int) -> tuple[list[OutputStage], float]:
    """The stages that bring both operands to one scale, and that scale. `sign` is the second's."""
    codings = operator.coding(0), operator.coding(1)
    common = 2 * max(coding.scale for coding in codings)
    stages = [
        replace(
            fixed_point(coding.scale / common),
            scale=np.array(headroom),
            bias=np.array(-coding.zero_point * headroom),
            step=None if own > 0 else np.array(own),
        )
        for coding, own in zip(codings, (1, sign), strict=True)
    ]
    return stages, common / headroom


def _squared_difference(operator: Operator) -> Imported:
    if operator.is_float():
        return _then(operator, _float_sum(operator, -1), Activation("square"))
    (first, second), unit = _common_scale(operator, -1, _SQUARE_HEADROOM)
    name, shape = _paired(operator, QuantizedAdd(first, second, OutputStage()))
    last = replace(requantizing(unit * unit / operator.out.scale, 0, operator.out), bias=None)
    return Imported(operator.add(QuantizedMultiply(OutputStage(), OutputStage(), last), name, name), shape)


def _sum_of_all(operator: Operator) -> Imported:
    operator.require_float()
    total, *others = (operator.operand(place) for place in range(len(operator.inputs)))
    for other in others:
        total = operator.on_axes(lambda _: Add(), total.shape, total, other)
    return total


def _product(operator: Operator) -> Imported:
    ends = fused_ends(operator.options("Mul"))
    if _is_pair(operator):
        if operator.is_float():
            return _clipped(operator, _paired(operator, Multiply()), ends)
        a, b, out = operator.coding(0), operator.coding(1), operator.out
        first, second = (OutputStage(bias=np.array(-one.zero_point)) for one in (a, b))
        last = replace(requantizing(a.scale * b.scale / out.scale, 0, out, ends), bias=None)
        return _paired(operator, QuantizedMultiply(first, second, last))
    place, x, values = _with_constant(operator)
    if operator.is_float():
        return _clipped(operator, _then(operator, x, Affine(values)), ends)
    own, other, out = operator.coding(place), operator.coding(1 - place), operator.out
    weights = np.asarray(values - other.zero_point)
    stage = requantizing(own.scale * other.scale / out.scale, -own.zero_point * weights, out, ends)
    return Imported(operator.add(Pointwise(stage.with_scale(weights)), x.name), x.shape)


def _quotient(operator: Operator) -> Imported:
    operator.require_float()
    return _clipped(operator, _paired(operator, Divide()), fused_ends(operator.options("Div")))


def _power(operator: Operator) -> Imported:
    operator.require_float()
    exponents = np.unique(operator.floats(1))
    if len(exponents) != 1 or _is_pair(operator):
        raise CompileError("its exponent must be one number")
    return Imported(operator.mapped(Activation.power(float(exponents[0]))).name, operator.common_shape())


def _prelu(operator: Operator) -> Imported:
    """For codes, the sum of the part above zero and of the part below it."""
    operator.value()  # the slopes must be the constant
    _, x, slopes = _with_constant(operator)
    if operator.is_float():
        return _then(operator, x, Activation("leaky-relu", slopes))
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
    if _is_pair(operator):
        return _paired(operator, Extreme(operator.kind.lower()))
    _, x, values = _with_constant(operator)
    return _then(operator, x, Clip(values) if operator.kind == "MAXIMUM" else Clip(None, values))


OPERATORS = {
    "ADD": _sum,
    "SUB": _sum,
    "MUL": _product,
    "DIV": _quotient,
    "POW": _power,
    "ADD_N": _sum_of_all,
    "SQUARED_DIFFERENCE": _squared_difference,
    "PRELU": _prelu,
    "MINIMUM": _extreme,
    "MAXIMUM": _extreme,
}
