"""Functions of one tensor, and changes of its type."""

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.stage_values import staged
from cse_compiler.model.steps import (
    Add,
    Affine,
    Clip,
    Dequantize,
    Lookup,
    Pointwise,
    Quantize,
    Sigmoid,
    Softmax,
    Step,
)
from cse_compiler.readers.models.tflite.network.requantization import RELUS, coded_ends, requantizing
from cse_compiler.readers.models.tflite.network.subgraph import MIXES_SAMPLES, Encoding, Imported, Operator


def _quantizer(out: Encoding) -> Quantize:
    if out.is_float:
        raise CompileError("its result has no integer type")
    limits = np.iinfo(out.dtype)
    return Quantize(out.scale, out.zero_point, limits.min, limits.max, "half-away", out.dtype)


def _every_code(x: Encoding) -> Array:
    return np.arange(256) + np.iinfo(x.dtype).min


def _quantize(operator: Operator) -> Imported:
    x, out = operator.coding(), operator.out
    if x.is_float or out.is_float:
        return operator.mapped(_quantizer(out))
    return operator.mapped(Pointwise(requantizing(float(x.scale) / float(out.scale), -x.zero_point, out)))


def _dequantize(operator: Operator) -> Imported:
    return operator.mapped(Dequantize(operator.coding().scale, operator.coding().zero_point))


def _relu(operator: Operator) -> Imported:
    x, out, ends = operator.coding(), operator.out, RELUS[operator.kind]
    if operator.is_float() or x == out:
        return operator.mapped(Clip(*coded_ends(ends, out)))
    return operator.mapped(Pointwise(requantizing(x.scale / out.scale, -x.zero_point, out, ends)))


def _leaky_relu(operator: Operator) -> Imported:
    x, out, slope = (
        operator.coding(),
        operator.out,
        np.float32(operator.required_options("LeakyRelu").Alpha()),
    )
    if operator.is_float():
        above, below = operator.mapped(Clip(0)), operator.mapped(Clip(None, 0), Affine(slope))
        return Imported(operator.add(Add(), above.name, below.name), above.shape)
    codes = _every_code(x)
    rising, leaking = (
        staged(requantizing(scale / out.scale, -x.zero_point, out), codes)
        for scale in (x.scale, x.scale * slope)
    )
    return operator.mapped(Lookup(np.where(codes >= x.zero_point, rising, leaking)))


def _logistic(operator: Operator) -> Imported:
    if operator.is_float():
        return operator.mapped(Sigmoid())
    x = operator.coding()
    with np.errstate(over="ignore"):
        values = Sigmoid().evaluate((_every_code(x) - x.zero_point) * x.scale)
    return operator.mapped(Lookup(_quantizer(operator.out).evaluate(values)))


def _softmax(operator: Operator) -> Imported:
    x, beta = operator.coding(), operator.required_options("Softmax").Beta()
    if len(operator.value().shape) == 1 and operator.graph.batch > 1:
        raise CompileError(MIXES_SAMPLES)
    steps: list[Step]
    if operator.is_float():
        steps = [Softmax()] if beta == 1 else [Affine(beta), Softmax()]
    else:
        # The kernel always writes 256ths from the type's least value, whatever the result's coding says.
        out = Encoding(x.dtype, np.float32(1 / 256), np.iinfo(x.dtype).min)
        steps = [Dequantize(x.scale * beta, x.zero_point), Softmax(), _quantizer(out)]
    return operator.mapped(*steps)


OPERATORS = {
    **dict.fromkeys(RELUS, _relu),
    "LEAKY_RELU": _leaky_relu,
    "LOGISTIC": _logistic,
    "SOFTMAX": _softmax,
    "QUANTIZE": _quantize,
    "DEQUANTIZE": _dequantize,
}
