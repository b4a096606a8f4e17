"""Functions of one tensor, and changes of its type."""

import numpy as np

from cse_compiler.base.errors import CompileError
from cse_compiler.ir.ranges import Interval
from cse_compiler.model.numbers import limits
from cse_compiler.model.steps import Activation, Affine, Clip, Dequantize, Lookup, Pointwise, Quantize
from cse_compiler.readers.models.tflite.network import tables
from cse_compiler.readers.models.tflite.network.requantization import RELUS, coded_ends, requantizing
from cse_compiler.readers.models.tflite.network.subgraph import Encoding, Imported, Operator

_SAME_NAMES = (
    "TANH LEAKY_RELU ELU GELU HARD_SWISH EXP LOG SIN COS ABS SIGN FLOOR CEIL ROUND SQUARE SQRT RSQRT"
)
_FUNCTIONS = {"LOGISTIC": "sigmoid"} | {kind: kind.lower().replace("_", "-") for kind in _SAME_NAMES.split()}
# For 8 bits, where the runtimes do not simply round the function's value.
_TABLES = {
    "sigmoid": tables.sigmoid,
    "gelu": tables.gelu,
    "tanh-gelu": tables.tanh_gelu,
    "hard-swish": tables.hard_swish,
    "abs": tables.absolute,
    "sqrt": tables.root,
    "rsqrt": tables.inverse_root,
}
_MICRO_TABLES = _TABLES | {"sigmoid": tables.micro_sigmoid, "tanh": tables.micro_tanh}


def _quantizer(out: Encoding) -> Quantize:
    if out.is_float:
        raise CompileError("its result has no integer type")
    return Quantize(out.scale, out.zero_point, *Interval.of_type(out.dtype), "half-away", out.dtype)


def _quantize(operator: Operator) -> Imported:
    x, out = operator.coding(), operator.out
    if x.is_float or out.is_float:
        return operator.mapped(_quantizer(out))
    return operator.mapped(Pointwise(requantizing(x.scale / out.scale, -x.zero_point, out)))


def _dequantize(operator: Operator) -> Imported:
    return operator.mapped(Dequantize(operator.coding().scale, operator.coding().zero_point))


def _relu(operator: Operator) -> Imported:
    x, out, ends = operator.coding(), operator.out, RELUS[operator.kind]
    ignores_out = operator.graph.is_micro and operator.kind == "RELU6"
    if operator.is_float() or x == out or ignores_out:
        return operator.mapped(Clip(*coded_ends(ends, x)))
    return operator.mapped(Pointwise(requantizing(x.scale / out.scale, -x.zero_point, out, ends)))


def _function(operator: Operator) -> Imported:
    step = _float_step(operator)
    if operator.is_float():
        return operator.mapped(step)
    x, out = operator.coding(), operator.out
    if step.kind == "leaky-relu":
        codes = tables.leaky_relu(x, out, float(step.alpha))
    elif table := (_MICRO_TABLES if operator.graph.is_micro else _TABLES).get(step.kind):
        codes = table(x, out)
    else:
        codes = tables.through_floats(step.evaluate, x, out)
    return operator.mapped(Lookup(np.clip(codes, *limits(out.dtype)).astype(out.dtype)))


def _float_step(operator: Operator) -> Activation:
    if operator.kind == "LEAKY_RELU":
        return Activation("leaky-relu", operator.required_options("LeakyRelu").Alpha())
    if operator.kind == "GELU" and (options := operator.options("Gelu")) and options.Approximate():
        return Activation("tanh-gelu")
    return Activation(_FUNCTIONS[operator.kind])


def _negative(operator: Operator) -> Imported:
    operator.require_float()
    return operator.mapped(Affine(-1))


OPERATORS = {
    **dict.fromkeys(RELUS, _relu),
    **dict.fromkeys(_FUNCTIONS, _function),
    "NEG": _negative,
    "QUANTIZE": _quantize,
    "DEQUANTIZE": _dequantize,
}
