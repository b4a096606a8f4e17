"""Functions of 8 bits as lookup tables, worked out in the runtimes' own arithmetic. Each gives 256 codes."""

import math
from collections.abc import Callable

import numpy as np
import scipy.special

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.stage_values import staged_wide
from cse_compiler.model.requantization import fixed_point, half_away
from cse_compiler.model.steps.quantized_softmax import ONE, product, reciprocal
from cse_compiler.readers.models.tflite.network.subgraph import Encoding


@np.errstate(all="ignore")
def through_floats(function: Callable[[Array], Array], x: Encoding, out: Encoding) -> Array:
    """Most go this way. Outside the function's domain they have the least code."""
    values = function(_centred(x).astype(np.float32) * x.scale) * (1 / np.float32(out.scale))
    return half_away(np.nan_to_num(values, nan=-512).clip(-512, 512)) + out.zero_point


def sigmoid(x: Encoding, out: Encoding) -> Array:
    return through_floats(lambda v: 1 / (1 + _rounded(np.exp, -v)), x, out)


def gelu(x: Encoding, out: Encoding) -> Array:
    """Near 5 it is a hair below x, so the rounding of each float32 step decides a tie."""
    return through_floats(lambda v: v / 2 * _rounded(scipy.special.erfc, v * -math.sqrt(0.5)), x, out)


def tanh_gelu(x: Encoding, out: Encoding) -> Array:
    def gate(v: Array) -> Array:
        return 1 + _rounded(np.tanh, math.sqrt(2 / math.pi) * (v + 0.044715 * v * v * v))

    return through_floats(lambda v: v / 2 * gate(v), x, out)


def micro_sigmoid(x: Encoding, out: Encoding) -> Array:
    """In 256ths."""
    values, radius = as_fixed_point(signed := _centred(x), x.scale, 4)
    upper = reciprocal(exp_of_minus(np.abs(values), 4) + 2**31 >> 1)
    shares = np.select([values > 0, values < 0], [upper, ONE - upper], 2**30) + 2**22 >> 23
    shares = np.select([signed <= -radius, signed >= radius], [0, 256], shares)
    return np.asarray(shares + np.iinfo(out.dtype).min)


def micro_tanh(x: Encoding, out: Encoding) -> Array:
    """In 128ths. With one more whole bit, the same number stands for twice as much."""
    values, radius = as_fixed_point(signed := _centred(x), x.scale, 4)
    size = reciprocal(exp_of_minus(np.abs(values), 5) + 2**31 >> 1) - 2**30 + 2**22 >> 23
    return np.asarray(np.sign(signed) * np.where(np.abs(signed) >= radius, 128, size))


def leaky_relu(x: Encoding, out: Encoding, slope: float) -> Array:
    rising, leaking = (_times(_centred(x), scale / out.scale) for scale in (x.scale, x.scale * slope))
    return np.where(_centred(x) >= 0, rising, leaking) + out.zero_point


def absolute(x: Encoding, out: Encoding) -> Array:
    return _times(np.abs(_centred(x)), np.float32(x.scale) / np.float32(out.scale)) + out.zero_point


def root(x: Encoding, out: Encoding) -> Array:
    values = np.sqrt(_centred(x).clip(0).astype(np.float32) * x.scale) / out.scale
    return np.asarray(np.floor(values.clip(0, 512)) + out.zero_point)


def inverse_root(x: Encoding, out: Encoding) -> Array:
    """Five steps of Newton's method in Q3, on a code that is shifted up by pairs of bits."""
    codes = _centred(x).clip(1)
    pairs = (31 - np.frexp(codes)[1]) // 2 - 1
    half, estimate = (codes << 2 * pairs) + 2 >> 2, np.full(256, 2**28)
    for _ in range(5):
        cube = product(product(estimate, estimate), estimate) << 6
        estimate = product(estimate, 3 * 2**27) - product(half, cube) << 3
    inverse = product(estimate, round(2**30.5))
    in_20_bits = np.where(codes == 1, 2**20, product(np.int64(1) << 9 + pairs, inverse))
    factor = 2**-20 / float(np.sqrt(np.float32(x.scale)) * np.float32(out.scale))
    return np.where(_centred(x) > 0, _times(in_20_bits, factor) + out.zero_point, 512)


def hard_swish(x: Encoding, out: Encoding) -> Array:
    """x, times a gate from 0 to 1, in 16 bits."""

    def short(factor: np.float32) -> tuple[int, int]:
        stage = fixed_point(factor)
        assert stage.multiplier is not None and stage.shift is not None
        return min(int(stage.multiplier) + 2**15 >> 16, 2**15 - 1), int(stage.shift)

    def saturated(values: Array) -> Array:
        return values.clip(-(2**15), 2**15 - 1)

    fine, fine_scale = _centred(x) << 7, np.float32(x.scale) / 128
    (to_out, out_shift), (to_gate, shift) = (
        short(fine_scale / np.float32(one)) for one in (out.scale, 3 / 2**15)
    )
    if out_shift > 0:
        raise CompileError("its result has too fine a scale, which the runtimes refuse too")
    gate = saturated(fine << max(min(shift, 32) - 1, 0)) * to_gate + 2**14 >> 15
    gate = saturated(2 * gate) if shift > 0 else half_away(gate * 2.0**shift).astype(np.int64)
    gated = np.trunc((gate + 2**15 >> 1) * (fine * to_out + 2**14 >> 15) / 2**15)
    return half_away(gated * 2.0**out_shift) + out.zero_point


def _centred(x: Encoding) -> Array:
    return x.every_code - x.zero_point


def _rounded(function: Callable[[Array], Array], values: Array) -> Array:
    """As a good C library has it. numpy's own float32 functions differ from one CPU to the next."""
    return function(values.astype(np.float64)).astype(np.float32)


def _times(values: Array, factor: float | np.float32) -> Array:
    return staged_wide(fixed_point(factor), values)


def as_fixed_point(codes: Array, scale: float, whole_bits: int) -> tuple[Array, int]:
    """codes × scale in 31 bits, and the radius within which the runtime trusts that to fit."""
    factor = scale * 2 ** (31 - whole_bits)
    radius = math.floor(math.ldexp(2**whole_bits - 1, 31 - whole_bits - math.frexp(factor)[1]))
    return staged_wide(fixed_point(min(factor, 2**30)), codes * (np.abs(codes) <= radius)), radius


def exp_of_minus(values: Array, whole_bits: int) -> Array:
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
