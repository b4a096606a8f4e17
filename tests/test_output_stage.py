"""The output stage of every backend, against exact integer arithmetic."""

import decimal
from dataclasses import replace

import numpy as np
import pytest
from support import BACKENDS, TARGETS, exact_product, random_input, random_matrix, requantized, staged

from cse_compiler.backends.targets import find_target
from cse_compiler.compiler import driver
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.ir import stage_values
from cse_compiler.ir.output_stage import OutputStage

ROWS = 19  # a vector of rows and a rest
EACH = np.arange(ROWS)
LAYER = OutputStage(
    bias=97 * EACH - 900,
    multiplier=2**30 + 56_512_727 * EACH,
    shift=-2 - EACH % 5,
    offset=EACH - 9,
    low=-128 + 3 * EACH,
    high=127 - 2 * EACH,
    dtype=np.dtype(np.int8),
)
LEVELS = OutputStage(thresholds=np.array([-200, 0, 300]) + EACH[:, None], step=EACH - 4, offset=-EACH)


def kernel_of(matrix, stage, backend, dtype="int8", target="host", **options):
    options = Options(target=find_target(target), dtype=dtype, backend=backend, **options)
    return driver.kernel_of(Prepared.of(matrix, options, stage), backend)


def check(kernel, matrix, stage, x):
    expected = staged(stage, exact_product(matrix, x))
    assert kernel(x).tolist() == expected.tolist()
    assert kernel(x[:, 0].copy()).tolist() == expected[:, 0].tolist()


def scaled_matrix():
    """Some rows have a scale, one is empty and one is a single term."""
    matrix = random_matrix(ROWS, 9, 0.7) * (1 + 2 * (EACH[:, None] % 4))
    matrix[2], matrix[5] = 0, np.eye(9)[3]
    return matrix


def test_the_reference_rounds_as_gemmlowp_does():
    assert [requantized(value, 2**30, 0) for value in (-3, -1, 1, 3)] == [-1, 0, 1, 2]
    assert [requantized(value, 2**30, -1) for value in (-6, -2, 1, 2, 6)] == [-2, -1, 1, 1, 2]
    assert [requantized(value, 2**30, -1, False) for value in (-6, -2, 1, 2, 6)] == [-1, 0, 0, 1, 2]
    assert requantized(3, 2**30, 2) == requantized(3, 2**30, 2, False) == 6


@pytest.mark.parametrize("batch", [1, 16])
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_quantized_layer_and_thresholds(backend, batch):
    matrix, x = scaled_matrix(), random_input((9, 21), "int8")
    for stage, y_dtype in (LAYER, "int8"), (LEVELS, "int32"):
        kernel = kernel_of(matrix, stage, backend, batch=batch)
        assert kernel.out_dtype == y_dtype
        assert kernel.graph.equivalent_to(matrix)
        check(kernel, matrix, stage, x)


@pytest.mark.parametrize("target", TARGETS[1:])
@pytest.mark.parametrize(("backend", "batch"), [("table", 1), ("dense", 1), ("loop", 8)])
def test_a_quantized_layer_on_every_target(backend, batch, target):
    matrix = scaled_matrix()
    kernel = kernel_of(matrix, LAYER, backend, target=target, batch=batch)
    check(kernel, matrix, LAYER, random_input((9, 11), "int8"))


@pytest.mark.parametrize("rounds_twice", [True, False])
@pytest.mark.parametrize(
    ("shifts", "values"),
    [
        ([0, -1, -2, -3, 1, 2], range(-17, 18)),
        ([0, 1], range(-5, 6)),
        ([0, -1], range(-5, 6)),
        ([0, -1, -15, -30, -31], [-(2**31), 1 - 2**31, -(2**30), -1, 2**30, 2**31 - 1]),
    ],
)
def test_rounding_at_halves_and_extremes(shifts, values, rounds_twice):
    multiplier, shift = (grid.ravel() for grid in np.meshgrid([0, 2**30, 2**30 + 1, 2**31 - 1], shifts))
    stage = OutputStage(multiplier=multiplier, shift=shift, rounds_twice=rounds_twice)
    matrix = np.ones((len(shift), 1), int)
    check(kernel_of(matrix, stage, "dense", "int32"), matrix, stage, np.array([values], np.int32))


@pytest.mark.parametrize("dtype", ["int8", "int32", "float32"])
def test_a_threshold_counts_once_it_is_met(dtype):
    step = 0.5 if dtype == "float32" else -3
    stage = OutputStage(thresholds=np.array([[-2, 0, 0], [1, 2, 4]]), step=np.full(2, step))
    y = kernel_of(np.full((2, 1), 2), stage, "csr", dtype, batch=4)(np.arange(-2, 3)[None])
    assert (y / step).tolist() == [[0, 1, 3, 3, 3], [0, 0, 0, 2, 3]]


@pytest.mark.parametrize("backend", BACKENDS)
def test_bias_and_relu_in_floats(backend):
    matrix, stage = scaled_matrix(), OutputStage(bias=EACH - 9, low=0 * EACH)
    check(kernel_of(matrix, stage, backend, "float32"), matrix, stage, random_input((9, 3), "int8"))


@pytest.mark.parametrize(("bias", "y_dtype"), [(2**31 - 128, "int32"), (2**31 - 127, "int64")])
def test_the_accumulator_has_room_for_the_bias(bias, y_dtype):
    matrix, stage = np.ones((1, 1), int), OutputStage(bias=np.array([bias]))
    kernel = kernel_of(matrix, stage, "csr")
    assert kernel.out_dtype == y_dtype
    check(kernel, matrix, stage, np.int8([[127, -128]]))


def test_a_stage_names_its_steps():
    scale = OutputStage().with_scale(EACH)
    assert [str(OutputStage()), str(scale)] == ["nothing", "scale"]
    assert str(LAYER) == "bias, multiplier, shift, offset, low, high, to int8"
    assert scale.is_linear
    assert not replace(scale, bias=EACH).is_linear
    assert not replace(scale, dtype=np.dtype(np.int8)).is_linear


@pytest.mark.parametrize(
    ("rounding", "mode"),
    [
        ("half-even", decimal.ROUND_HALF_EVEN),
        ("half-away", decimal.ROUND_HALF_UP),
        ("half-toward-zero", decimal.ROUND_HALF_DOWN),
        ("floor", decimal.ROUND_FLOOR),
        ("ceil", decimal.ROUND_CEILING),
        ("toward-zero", decimal.ROUND_DOWN),
        ("away", decimal.ROUND_UP),
    ],
)
def test_a_float_factor_and_each_rounding(rounding, mode):
    stage = OutputStage(factor=1.5, addend=-1, divisor=2, rounding=rounding, dtype="int32").for_rows(1)
    x = np.array([*range(-9, 10), 10**8, -(10**8)], np.int32)
    exact = [int(decimal.Decimal((v * 1.5 - 1) / 2).to_integral(mode)) for v in x.tolist()]
    expected = np.clip(exact, -(2**22), 2**22).tolist()
    assert kernel_of(np.ones((1, 1), int), stage, "unrolled", "int32")(x[None]).ravel().tolist() == expected
    assert stage_values.staged(stage, x[:, None]).ravel().tolist() == expected
