"""Softmax and sigmoid. For 8 bits, their tables are worked out in the runtime's own arithmetic."""

import math

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.stage_values import staged_wide
from cse_compiler.model.requantization import fixed_point, half_away
from cse_compiler.model.steps import Affine, Lookup, QuantizedSoftmax, Sigmoid, Softmax
from cse_compiler.model.steps.quantized_softmax import ONE, SUM_BITS, product, reciprocal
from cse_compiler.readers.models.tflite.network.subgraph import MIXES_SAMPLES, Encoding, Imported, Operator


def _softmax(operator: Operator) -> Imported:
    x, beta = operator.coding(), operator.required_options("Softmax").Beta()
    if len(operator.value().shape) == 1 and operator.graph.batch > 1:
        raise CompileError(MIXES_SAMPLES)
    if operator.is_float():
        return operator.mapped(*[Affine(beta)] * (beta != 1), Softmax())
    if not beta >= 0:
        raise CompileError(f"its beta is {beta}, and must not be negative")
    distances, radius = _as_fixed_point(np.arange(256), min(max(beta * x.scale, 2**-26), 31.9), 5)
    table = _exp_of_minus(distances[: radius + 1], 5)
    counts = table >= 2 ** (SUM_BITS - 1)  # smaller ones change neither the sum nor a result
    # The kernel always writes 256ths from the type's least value, whatever the result's coding says.
    return operator.mapped(QuantizedSoftmax(np.append(table[counts], 0)[:256].astype(np.int32)))


def _logistic(operator: Operator) -> Imported:
    if operator.is_float():
        return operator.mapped(Sigmoid())
    x, out = operator.coding(), operator.out
    limits = np.iinfo(out.dtype)
    if operator.graph.is_micro:
        codes = _sigmoid_in_fixed_point(x) + limits.min
    else:
        with np.errstate(over="ignore"):
            values = (x.every_code - x.zero_point).astype(np.float32) * x.scale
            shares = 1 / (1 + np.exp(-values.astype(np.float64)).astype(np.float32))
            codes = half_away(np.minimum(shares * np.float32(1 / out.scale), 512)) + out.zero_point
    return operator.mapped(Lookup(np.clip(codes, limits.min, limits.max).astype(out.dtype)))


def _sigmoid_in_fixed_point(x: Encoding) -> Array:
    """In 256ths, for every code."""
    signed = x.every_code - x.zero_point
    values, radius = _as_fixed_point(signed, x.scale, 4)
    upper = reciprocal(_exp_of_minus(np.abs(values), 4) + 2**31 >> 1)
    shares = np.select([values > 0, values < 0], [upper, ONE - upper], 2**30) + 2**22 >> 23
    return np.select([signed <= -radius, signed >= radius], [0, 256], shares)


def _as_fixed_point(codes: Array, scale: float, whole_bits: int) -> tuple[Array, int]:
    """codes × scale in 31 bits, and the radius within which the runtime trusts that to fit."""
    factor = scale * 2 ** (31 - whole_bits)
    radius = math.floor(math.ldexp(2**whole_bits - 1, 31 - whole_bits - math.frexp(factor)[1]))
    return staged_wide(fixed_point(min(factor, 2**30)), codes * (np.abs(codes) <= radius)), radius


def _exp_of_minus(values: Array, whole_bits: int) -> Array:
    """e**−v in Q0, as gemmlowp has it: a series for the last quarter, times a factor for each higher bit."""
    quarter = 2 ** (29 - whole_bits)
    rest = -values % quarter - quarter
    x = (rest << whole_bits) + 2**28  # Taylor's series is taken around −1/8
    square = product(x, x)
    higher = product(product(square, x) + (product(square, square) + 2 >> 2), round(2**31 / 3))
    at_centre = round(math.exp(-1 / 8) * 2**31)
    result = at_centre + product(x + (higher + square + 1 >> 1), at_centre)
    for bit in range(whole_bits + 2):
        factor = round(math.exp(-(2**bit) / 4) * 2**31)
        result = np.where((values + rest) // quarter >> bit & 1, product(result, factor), result)
    return np.where(values == 0, ONE, result)


OPERATORS = {"SOFTMAX": _softmax, "LOGISTIC": _logistic}
