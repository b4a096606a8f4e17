"""Output stages that round as the runtimes' reference kernels do."""

from dataclasses import replace
from typing import Any

import numpy as np
import tflite

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.stage_values import staged_wide
from cse_compiler.model.requantization import fixed_point, half_away
from cse_compiler.readers.models.tflite.network.subgraph import Encoding

Ends = tuple[float, float]
UNBOUNDED: Ends = (-np.inf, np.inf)
RELUS: dict[str, Ends] = {
    "RELU": (0, np.inf),
    "RELU6": (0, 6),
    "RELU_N1_TO_1": (-1, 1),
    "RELU_0_TO_1": (0, 1),
}
_FUSED = {code: name for name, code in vars(tflite.ActivationFunctionType).items() if name.isupper()}


def fused_ends(options: Any) -> Ends:
    code = 0 if options is None else options.FusedActivationFunction()
    if code and _FUSED.get(code) not in RELUS:
        raise CompileError(f"its fused activation {_FUSED.get(code, code)} is not supported")
    return RELUS[_FUSED[code]] if code else UNBOUNDED


def coded_ends(ends: Ends, out: Encoding) -> Ends:
    if out.is_float:
        return ends
    limits = np.iinfo(out.dtype)
    codes = half_away(np.clip(np.array(ends, np.float32) / out.scale, -(2**20), 2**20)) + out.zero_point
    low, high = np.clip(codes, limits.min, limits.max)
    return int(low), int(high)


def requantizing(factor: Any, bias: Any, out: Encoding, ends: Ends = UNBOUNDED) -> OutputStage:
    """(v + bias) × factor as a code of `out`, rounded twice."""
    low, high = map(np.array, coded_ends(ends, out))
    offset = np.array(out.zero_point)
    return replace(
        fixed_point(factor), bias=np.array(bias), offset=offset, low=low, high=high, dtype=out.dtype
    )


def requantizing_as_doubles(
    factor: Array, bias: Array, reach: Array, out: Encoding, ends: Ends
) -> OutputStage:
    """Equals round((v + bias) × factor) in float64, halves away from zero, wherever |v + bias| ≤ reach.

    Both functions only rise, so they are equal if they agree on either side of each step to the next code.
    The nearest 31-bit multiplier nearly always does. If not, one of its neighbours may, or a multiplier for
    3v, 5v and so on, which lies on another grid. Thresholds are the last resort.
    """
    plain = replace(requantizing(factor, bias, out, ends), rounds_twice=False).for_rows(len(bias))
    low, high = (int(end) - out.zero_point for end in coded_ends(ends, out))
    levels = np.arange(low + 1, high + 1)[:, None]
    near = np.ceil((levels - 0.5) / factor) + np.array([-2, -1, 0, 1])[:, None, None]
    probes = np.clip(near.reshape(-1, len(bias)), -reach, reach).astype(np.int64)
    wanted = np.clip(half_away(probes * factor), low, high)
    scale, multiplier, shift = np.zeros((3, len(bias)), np.int64)
    for times in range(1, 32, 2):
        for nudge in 0, 1, -1:
            rows = np.flatnonzero((scale == 0) & ((times == 1) | (times * (reach + abs(bias)) < 2**30)))
            trial = fixed_point(factor[rows] / times)
            assert trial.multiplier is not None and trial.shift is not None
            nudged = np.clip(trial.multiplier + nudge, 0, 2**31 - 1)
            got = staged_wide(replace(trial, multiplier=nudged, rounds_twice=False), times * probes[:, rows])
            agrees = np.all(np.clip(got, low, high) == wanted[:, rows], axis=0)
            found = rows[agrees]
            scale[found], multiplier[found], shift[found] = times, nudged[agrees], trial.shift[agrees]
        if scale.all():
            exact = replace(plain, bias=bias * scale, multiplier=multiplier, shift=shift)
            return exact.with_scale(scale if times > 1 else None)
    first = near[0] + (half_away(near * factor) < levels).sum(axis=0)
    thresholds = np.clip(first, -(2**31), 2**31 - 1).astype(np.int64).T
    return OutputStage(
        bias=bias, thresholds=thresholds, offset=np.array(low + out.zero_point), dtype=out.dtype
    )
