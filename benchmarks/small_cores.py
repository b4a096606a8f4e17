"""Whole layers on emulated microcontrollers: docs/small-cores.md. No figure depends on the host."""

import shutil
import warnings
from itertools import cycle, product
from typing import NamedTuple

import numpy as np

from benchmarks import common, gains
from benchmarks.common import geometric_mean, publish, random_matrix, table
from benchmarks.packed_loops import COMPILER, plain_loops
from cse_compiler import CompileError
from cse_compiler.backends.objects.object_code import ObjectCode
from cse_compiler.backends.targets import find_target
from cse_compiler.compiler.budget import Budget
from cse_compiler.compiler.fitting import fitted, size_of
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.emulator import emulate
from cse_compiler.ir.output_stage import OutputStage

PAGE = "small-cores.md"
VALUES = {
    "ternary": (-1, 1),
    "2-bit": (-2, -1, 1),
    "4-bit": [code for code in range(-8, 8) if code],
    "8-bit": [code for code in range(-127, 128) if code],
}
# Quoted: the modelled cycles of arm_fully_connected_s8 at 128×640. The page gives the method.
CMSIS_NN_CYCLES = {"cortex-m4": 199_130, "cortex-m0": 705_570}
# Values, density, flash, RAM, and the goal on each core.
LAYERS = [
    ("ternary", 0.5, 24_000, 3000, {"cortex-m4": 1.55, "cortex-m0": 2.7}),
    ("ternary", 0.25, 86_000, 8000, {"cortex-m4": 2.7, "cortex-m0": 4.5}),
    ("ternary", 0.5, 86_000, 8000, {"cortex-m4": 1.8, "cortex-m0": 3.3}),
    ("4-bit", 1, 44_000, 3000, {"cortex-m4": 1.45}),
    ("8-bit", 1, 86_000, 3000, {"cortex-m4": 1.3, "cortex-m0": 1.1}),
    ("8-bit", 0.1, 30_000, 3000, {"cortex-m4": 2.5}),
]
CHOICE_SHAPES = [(10, 64), (32, 32), (64, 144), (250, 27), (96, 256)]
CHOICE_VALUES = [
    ("ternary", 0.1),
    ("ternary", 0.6),
    ("2-bit", 0.75),
    ("4-bit", 0.9),
    ("8-bit", 0.15),
    ("8-bit", 1),
]
CANDIDATES = ["table", "loop", "unrolled", "dense", "csr"]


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
    code = fitted(Prepared.of(matrix, chosen, stage), chosen, "layer")
    x = layer_input(matrix)
    run = checked(emulate(code, x), code, matrix, stage, x)
    return Measured(code, run.instructions, run.cycles, code.nbytes, size_of(code).ram)


def layer_input(matrix):
    return np.random.default_rng(2).integers(-128, 128, matrix.shape[1]).astype(np.int8)


def checked(run, name, matrix, stage, x):
    if not np.array_equal(run.y, expected(matrix, stage, x)):
        raise SystemExit(f"{name} disagrees with numpy")
    return run


def gain_of(measured):
    return gains.in_words(gains.of_object(measured.code))


def against_cmsis_nn():
    rows = []
    for values, density, flash, ram, goals in LAYERS:
        matrix = random_matrix(128, 640, density, VALUES[values])
        for target, goal in goals.items():
            ours = whole_layer(matrix, target, max_flash=flash, max_ram=ram)
            speed = CMSIS_NN_CYCLES[target] / ours.cycles
            case = [f"{values}, α = {density}", target, f"{flash:,}; {ram:,}", gain_of(ours)]
            sizes = f"{ours.flash:,}; {ours.ram:,}"
            rows.append([*case, sizes, ours.cycles, f"{speed:.2f}×"])
            common.goal(f"{case[:3]}: {speed:.2f}× for {goal}×", speed >= goal)
    return table(["128×640", "core", "budget", "gain from", "flash; RAM", "cycles", "our speed"], rows)


def against_plain_c():
    if not shutil.which(COMPILER[0]):
        raise SystemExit(f"this part needs {COMPILER[0]}")
    rows = []
    for values, bits, density in ("ternary", 2, 0.5), ("4-bit", 4, 1):
        matrix = random_matrix(64, 256, density, VALUES[values])
        stage, x = layer_stage(matrix), layer_input(matrix)
        loops = {
            name: checked(run, name, matrix, stage, x).instructions
            for name, run in plain_loops(matrix, bits, stage, x)
        }
        print(*(f"{values}, {name}: {count:,}" for name, count in loops.items()), sep="\n")
        best = min(loops, key=loops.get)
        for budget, limits in ("default", {}), ("86,000; 8,000", {"max_flash": 86_000, "max_ram": 8000}):
            ours = whole_layer(matrix, "rv32ec", **limits)
            gain = loops[best] / ours.instructions
            case = [f"{values}, α = {density}", loops[best], budget, gain_of(ours)]
            sizes = f"{ours.flash:,}; {ours.ram:,}"
            rows.append([*case, sizes, ours.instructions, f"{gain:.2f}×"])
            common.goal(f"{values} in {budget}: {gain:.2f}× over {best} for 3×", gain >= 3)
    heading = ["64×256", "best C loop's instructions", "budget", "gain from", "flash; RAM", "instructions"]
    return table([*heading, "our speed"], rows)


def choice_cases():
    """Each shape with each set of values. The cores and the budgets take turns."""
    targets = cycle(["cortex-m4", "cortex-m0", "rv32imc", "cortex-m4", "rv32ec", "cortex-m0", "rv32imc"])
    for number, ((rows, columns), (values, density)) in enumerate(product(CHOICE_SHAPES, CHOICE_VALUES)):
        matrix = random_matrix(rows, columns, density, VALUES[values], seed=number)
        tight = matrix.size * (9 if values == "8-bit" else 5) // 8 + 1500
        budget = [None, Budget(64_000, 8000), None, Budget(tight, 1500), None][number % 5]
        yield f"{rows}×{columns} {values}, α = {density}", matrix, next(targets), budget


def choice_of_auto():
    losses = {}
    for name, matrix, target, budget in choice_cases():
        limits = dict(zip(("max_flash", "max_ram"), budget or Budget.default(*matrix.shape), strict=True))
        with warnings.catch_warnings(action="error"):
            auto = whole_layer(matrix, target, **limits if budget else {})
        cycles = {auto.code.backend: auto.cycles}
        for backend in CANDIDATES:
            try:
                cycles[backend] = whole_layer(matrix, target, backend, **limits).cycles
            except CompileError as error:
                if "the least that would do" not in str(error):
                    raise
        best = min(cycles, key=cycles.get)
        case = f"{name} on {target}: `{auto.code.backend}` for `{best}`"
        losses[case] = auto.cycles / cycles[best]
        print(f"{case} {losses[case]:.2f} {cycles}", flush=True)
    worst = max(losses, key=losses.get)
    common.goal(f"a loss of at most 10%, as in {worst}", losses[worst] <= 1.1)
    return (
        f"It picks the fastest in {sum(loss <= 1 for loss in losses.values())} of {len(losses)} cases, "
        f"and loses {geometric_mean(losses.values()) - 1:.1%} in the mean "
        f"and {losses[worst] - 1:.1%} at worst."
    )


PARTS = {"cmsis-nn": against_cmsis_nn, "rv32ec": against_plain_c, "auto": choice_of_auto}

if __name__ == "__main__":
    chosen = common.options(__doc__, PARTS)
    for part in chosen.parts:
        publish(PAGE, part, PARTS[part](), chosen.write)
