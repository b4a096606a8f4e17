"""Whole layers on emulated microcontrollers."""

from typing import NamedTuple

import numpy as np

from cse_compiler.backends.objects.object_code import ObjectCode
from cse_compiler.backends.targets import find_target
from cse_compiler.compiler.candidates import size_of
from cse_compiler.compiler.fitting import fitted
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.emulator import emulate
from cse_compiler.ir.output_stage import OutputStage


class Measured(NamedTuple):
    code: ObjectCode
    instructions: int
    cycles: int
    flash: int
    ram: int


def layer_stage(matrix):
    """What CMSIS-NN's layer has: a bias for each row, and one multiplier, shift, zero point and clamp."""
    rows = len(matrix)
    spread = 74 * np.sqrt(max(1, np.square(matrix.astype(float)).sum(axis=1).mean()))  # of a row's sum
    same = {"multiplier": 1_518_500_250, "shift": -int(np.log2(spread / 40)), "offset": -5}
    return OutputStage(
        bias=np.random.default_rng(1).integers(-int(spread), int(spread), rows),
        dtype=np.dtype(np.int8),
        **{name: np.full(rows, value) for name, value in (same | {"low": -128, "high": 127}).items()},
    )


def expected(matrix, stage, x):
    """gemmlowp's requantization in numpy, for shifts to the right."""
    high = ((matrix.astype(np.int64) @ x + stage.bias) * stage.multiplier + 2**30) >> 31
    rounded = np.sign(high) * ((np.abs(high) + (1 << -stage.shift >> 1)) >> -stage.shift)
    return np.clip(rounded + stage.offset, stage.low, stage.high)


def whole_layer(matrix, target, backend="auto", **options):
    """Build, run and check a layer with int8 x and y. `options` are those of `emit`, such as max_flash."""
    stage = layer_stage(matrix)
    chosen = Options(target=find_target(target), dtype="int8", backend=backend, **options)
    code = fitted(Prepared.of(matrix, chosen, stage), backend, "layer")
    x = np.random.default_rng(2).integers(-128, 128, matrix.shape[1]).astype(np.int8)
    run = emulate(code, x)
    if not np.array_equal(run.y, expected(matrix, stage, x)):
        raise SystemExit(f"{code} disagrees with numpy")
    return Measured(code, run.instructions, run.cycles, *size_of(code))
