"""Functions of one tensor, and changes of its type."""

import numpy as np

from cse_compiler.base.errors import CompileError
from cse_compiler.ir.stage_values import staged
from cse_compiler.model.steps import Add, Affine, Clip, Dequantize, Lookup, Pointwise, Quantize
from cse_compiler.readers.models.tflite.network.requantization import RELUS, coded_ends, requantizing
from cse_compiler.readers.models.tflite.network.subgraph import Encoding, Imported, Operator


def _quantizer(out: Encoding) -> Quantize:
    if out.is_float:
        raise CompileError("its result has no integer type")
    limits = np.iinfo(out.dtype)
    return Quantize(out.scale, out.zero_point, limits.min, limits.max, "half-away", out.dtype)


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


def _leaky_relu(operator: Operator) -> Imported:
    x, out, slope = operator.coding(), operator.out, operator.required_options("LeakyRelu").Alpha()
    if operator.is_float():
        above, below = operator.mapped(Clip(0)), operator.mapped(Clip(None, 0), Affine(slope))
        return Imported(operator.add(Add(), above.name, below.name), above.shape)
    codes = x.every_code
    rising, leaking = (
        staged(requantizing(scale / out.scale, -x.zero_point, out), codes)
        for scale in (x.scale, x.scale * slope)
    )
    return operator.mapped(Lookup(np.where(codes >= x.zero_point, rising, leaking)))


OPERATORS = {
    **dict.fromkeys(RELUS, _relu),
    "LEAKY_RELU": _leaky_relu,
    "QUANTIZE": _quantize,
    "DEQUANTIZE": _dequantize,
}
