"""The cycles and bytes that are counted from emitted code, against the emulator and the built object."""

import numpy as np
import pytest
from llvmlite import binding, ir
from support import CORES, needs
from test_model_passes import chain, numbers

import cse_compiler as cc
from cse_compiler.backends.codegen.frequencies import frequencies
from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.microkernels.stage_cost import stage_cost
from cse_compiler.backends.profile import Profile
from cse_compiler.compiler.model_checking import random_samples
from cse_compiler.emulator import emulate_function
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model import steps as s

ROWS = 24
BYTE = {"low": -128, "high": 127, "dtype": "int8"}
REQUANTIZATION = OutputStage(
    bias=numbers(ROWS, most=9000),
    multiplier=3 * 2**29 + numbers(ROWS, most=2**28),
    shift=numbers(ROWS, most=1) - 9,
    offset=-128,
    **BYTE,
).for_rows(ROWS)


def emulated(model, target, x=None, **options):
    code = cc.emit(model, name="net", target=target, **options)
    x = random_samples(model, 1, 0) if x is None else x
    return code, emulate_function(code.object, target, "net", x, code.output_shape, code.out_dtype).cycles


def test_blocks_run_as_often_as_in_python():
    code = Function(ir.Module(), "f", "p", np.dtype(np.int32))
    with code.loop(0, 20) as row, code.loop(row, 20, 3) as column:
        with code.when(~(column < 12) & ((row - 2).to(np.uint32) < 10)):
            known = code.scopes[code.builder.block]
        with code.when(code.pointer_argument(0)[row] < 7):
            unknown = code.scopes[code.builder.block]
    pairs = [(row, column) for row in range(20) for column in range(row, 20, 3)]
    runs = frequencies(code)
    assert runs[known] == pytest.approx(sum(column >= 12 and 2 <= row < 12 for row, column in pairs), rel=0.1)
    assert runs[unknown] == pytest.approx(len(pairs) / 2, rel=0.01)


@needs("arm-none-eabi-gcc")
@needs("riscv64-unknown-elf-gcc")
@pytest.mark.parametrize("target", CORES)
@pytest.mark.parametrize(
    ("step", "dtype"),
    [
        (s.Quantize(0.03), "float32"),
        (s.Pointwise(OutputStage(scale=2**8, multiplier=1_518_500_250, shift=-8, offset=3, **BYTE)), "int8"),
        (s.Pool("max", s.Window((3, 5), pads=((1, 1), (4, 4)))), "int8"),
    ],
    ids=["quantize", "pointwise", "pool"],
)
def test_a_step(step, dtype, target):
    if isinstance(step, s.Pool) and target == "rv32ec" and binding.llvm_version_info < (22,):
        pytest.xfail("LLVM 20 calls __mulsi3 for the pool's strides, where the estimate counts shifts")
    code, cycles = emulated(chain((4, 6, 8), dtype, step), target)
    assert code.cycles == pytest.approx(cycles, rel=0.15)


@pytest.mark.parametrize("target", CORES)
def test_the_gathering_of_patches(target):
    """The second model has the same tile, but is given the patches."""
    weights, window = numbers(2, 9 * 16, most=1), s.Window((3, 3), pads=((1, 1), (1, 1)))
    x = numbers(1, 8, 7, 16, most=127).astype(np.int8)
    (code, cycles), (plain, plain_cycles) = (
        emulated(
            chain(given.shape[1:], "int8", s.Layer(weights, window=own)), target, given, backend="csr/general"
        )
        for given, own in ((x, window), (window.patches(x, 0).reshape(1, 8, 7, -1), None))
    )
    assert code.cycles - plain.cycles == pytest.approx(cycles - plain_cycles, rel=0.15)


@pytest.mark.parametrize("target", CORES)
def test_an_output_stage(target):
    """What it adds to a layer that has none."""
    weights, stages = numbers(ROWS, 32, most=127), (REQUANTIZATION, OutputStage(dtype=np.dtype("int8")))
    (code, cycles), (plain, plain_cycles) = (
        emulated(chain(32, "int8", s.Layer(weights, stage)), target, backend="csr") for stage in stages
    )
    assert code.cycles - plain.cycles == pytest.approx(cycles - plain_cycles, rel=0.15)
    staged, bare = (
        stage_cost(Profile(one.layers[0]._plan.form, stage), one.layers[0]._plan.job)
        for one, stage in zip((code, plain), stages, strict=True)
    )
    assert staged.code - bare.code == pytest.approx(code.code_bytes - plain.code_bytes, rel=0.4)
    assert staged.constants == pytest.approx(code.constant_bytes - plain.constant_bytes, abs=8)


@pytest.mark.parametrize("target", ["cortex-m0", "cortex-m4", "rv32imc"])
def test_an_output_stage_that_is_called(target):
    """As a depthwise layer's is."""
    weights = numbers(ROWS, 9 * ROWS, most=127) * np.tile(np.eye(ROWS, dtype=int), 9)
    stages = REQUANTIZATION, OutputStage(dtype=np.dtype("int8"))
    models = (chain((3, 3, ROWS), "int8", s.Layer(weights, stage, s.Window((3, 3)))) for stage in stages)
    (code, cycles), (plain, plain_cycles) = (
        emulated(model, target, backend="dense/diagonals") for model in models
    )
    assert ".store" in code.llvm_ir
    assert code.cycles - plain.cycles == pytest.approx(cycles - plain_cycles, rel=0.2)
