"""Steps in which each entry of y comes from the same entry of the inputs."""

import math

import numpy as np

from cse_compiler.backends.codegen.stage import rounded
from cse_compiler.backends.network.routine import Routine
from cse_compiler.backends.network.steps.loops import elements, runs
from cse_compiler.ir.ranges import Interval

_BYTE = np.dtype(np.uint8)


def affine(code: Routine) -> None:
    with elements(code, code.step.scale, code.step.bias) as (at, lanes, (scale, bias)):
        code.y[at] = code.inputs[0].load(at, lanes) * scale + bias


def clip(code: Routine) -> None:
    with elements(code, *code.step.ends(code.y.dtype)) as (at, lanes, (low, high)):
        value = code.inputs[0].load(at, lanes)
        value = value if code.step.low.max() == -np.inf else value.at_least(low)
        code.y[at] = value if code.step.high.min() == np.inf else value.at_most(high)


def quantize(code: Routine) -> None:
    step = code.step
    # The clamp comes before the zero point, so that nothing overflows.
    numbers = step.zero_point, step.low - step.zero_point, step.high - step.zero_point
    with elements(code, step.scale, *(np.asarray(one).astype(np.int32) for one in numbers)) as run:
        at, lanes, (scale, zero_point, low, high) = run
        level = rounded(code.inputs[0].load(at, lanes) / scale, step.rounding)
        code.y[at] = (level.at_least(low).at_most(high) + zero_point).to(code.y.dtype)


def dequantize(code: Routine) -> None:
    step, (low, high) = code.step, Interval.of_type(code.inputs[0].dtype)
    span = Interval(low - int(step.zero_point.max()), high - int(step.zero_point.min()))
    wide = np.int32 if span.fits(np.int32) else np.int64
    with elements(code, step.scale, step.zero_point.astype(wide)) as (at, lanes, (scale, zero_point)):
        code.y[at] = (code.inputs[0].load(at, lanes).to(wide) - zero_point).to(np.float32) * scale


def add(code: Routine) -> None:
    with elements(code) as (at, lanes, _):
        code.y[at] = code.inputs[0].load(at, lanes) + code.inputs[1].load(at, lanes)


def lookup(code: Routine) -> None:
    """Only VBMI's permutes fetch from 256 entries faster than loads do."""
    x, count = code.inputs[0].view(_BYTE), math.prod(code.y_type.shape)
    table = code.constants(np.roll(code.step.table, 128 * (code.inputs[0].dtype.kind == "i")))
    if (
        code.target.has_avx512
        and "avx512vbmi" in code.target.features
        and table.dtype.itemsize == 1
        and count >= 64
    ):
        quarters = [table.load(first, 64) for first in range(0, 256, 64)]
        with runs(code, count, _BYTE) as (at, lanes):
            index = x.load(at, lanes)
            low, high = (
                first.intrinsic("llvm.x86.avx512.vpermi2var.qi.512", first, index, second)
                for first, second in (quarters[:2], quarters[2:])
            )
            code.y[at] = low.where(index < 128, high)
    else:
        with code.loop(0, count) as at:
            code.y[at] = table[x[at]]
