"""`dense`, `csr` and the output stage on emulated small cores, against exact arithmetic."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import exact_product, random_matrix, staged

from cse_compiler.backends.targets import find_target
from cse_compiler.compiler.fitting import fitted
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.ir.output_stage import OutputStage

pytest.importorskip("unicorn")
from cse_compiler.emulator import emulate

CORES = ["cortex-m4", "cortex-m0", "rv32imc", "rv32ec"]
INT8 = range(-128, 128)
VALUES = [(1,), (-1, 1), (-3, 5), range(-8, 8), INT8, (-128, 127), range(256), (-300, 7, 255)]
INPUTS = [("int8", None), ("uint8", None), ("int16", None), ("int16", (1000, 1300)), ("int32", (-3, 12))]


def build(matrix, target, backend, stage=None, dtype="int8", **options):
    options = Options(target=find_target(target), dtype=dtype, backend=backend, **options)
    return fitted(Prepared.of(matrix, options, stage or OutputStage()), options, "layer")


def check(code, matrix, stage=None):
    low, high = code.input_range or (np.iinfo(code.dtype).min, np.iinfo(code.dtype).max)
    spread = np.random.default_rng(0).integers(low, high + 1, matrix.shape[1])
    for x in spread, np.where(matrix[0] > 0, high, low), np.where(matrix[0] > 0, low, high):
        expected = staged(stage or OutputStage(), exact_product(matrix, x))
        assert emulate(code, x.astype(code.dtype)).y.tolist() == expected.tolist()


@pytest.mark.parametrize("backend", ["dense", "csr"])
@pytest.mark.parametrize("target", CORES)
@settings(max_examples=settings().max_examples // 6, deadline=None)
@given(
    shape=st.tuples(st.integers(1, 19), st.integers(1, 150)),
    density=st.sampled_from([1, 0.5, 0.1, 0]),
    values=st.sampled_from(VALUES),
    inputs=st.sampled_from(INPUTS),
    smallest=st.booleans(),
)
def test_any_shape_and_values(target, backend, shape, density, values, inputs, smallest):
    matrix = random_matrix(*shape, density, values)
    options = {"dtype": inputs[0], "input_range": inputs[1], "smallest": smallest}
    if target != "rv32ec" or np.abs(matrix).sum(axis=1).max() < 2**16:
        check(build(matrix, target, backend, **options), matrix)


@pytest.mark.parametrize("target", CORES)
@pytest.mark.parametrize(
    ("values", "density", "bits"), [((-1, 1), 1, 1), ((-1, 1), 0.5, 2), (range(-8, 8), 1, 4), (INT8, 1, 8)]
)
def test_codes_take_their_bits_and_little_more(target, values, density, bits):
    matrix = random_matrix(67, 301, density, values)
    budget = matrix.size * bits // 8 + 2000
    code = build(matrix, target, "dense", max_flash=budget)
    assert code.nbytes <= budget
    check(code, matrix)


@pytest.mark.parametrize("target", CORES[:3])
@pytest.mark.parametrize(("values", "term_bytes"), [(INT8, 2), ((-2, 1), 1)])
def test_long_gaps_and_empty_rows(target, values, term_bytes):
    matrix = random_matrix(40, 900, 0.1, values)
    matrix[1], matrix[2, :-1], matrix[3, 1:255], matrix[4, 1:510] = 0, 0, 0, 0
    matrix[2:5, [0, 255, 510, -1]] = values[0]
    budget = term_bytes * np.count_nonzero(matrix) + 800
    code = build(matrix, target, "csr", max_flash=budget)
    assert code.nbytes <= budget
    check(code, matrix)


@pytest.mark.parametrize("target", CORES)
@pytest.mark.parametrize("rounds_twice", [True, False])
@pytest.mark.parametrize(
    ("shifts", "most"), [([0, -1, -2, 1, 2], 6), ([-1, -3], 12), ([0], 3), ([-2, -15, -30, -31], 2**30 - 1)]
)
def test_rounding_at_halves_and_extremes(target, rounds_twice, shifts, most):
    values = {*range(-min(most, 12), min(most, 12) + 1), most, -most, most // 3, -most // 7}
    grids = np.meshgrid([0, 2**30, 1_518_500_250, 2**31 - 1], shifts, sorted(values))
    multiplier, shift, bias = (grid.ravel() for grid in grids)
    stage = OutputStage(bias=bias, multiplier=multiplier, shift=shift, rounds_twice=rounds_twice)
    matrix = np.zeros((len(bias), 1), int)
    code = build(matrix, target, "csr", stage)
    assert not re.search("di3|__aeabi", code.assembly)  # no helper for 64 bits
    assert emulate(code, np.int8([0])).y.tolist() == staged(stage, matrix[:, 0]).tolist()


@pytest.mark.parametrize("target", CORES)
@pytest.mark.parametrize("backend", ["dense", "csr", "unrolled"])
def test_a_layer_with_row_scales(target, backend):
    each = np.arange(11)
    matrix = random_matrix(11, 27, 0.7) * (1 + 2 * (each[:, None] % 4))
    clamp = {"low": each - 128, "high": 127 - each, "dtype": np.dtype(np.int8)}
    stage = OutputStage(bias=97 * each, multiplier=2**30 + 56_512_727 * each, shift=-2 - each % 5, **clamp)
    check(build(matrix, target, backend, stage), matrix, stage)


@pytest.mark.parametrize(("cpu", "has_dsp"), [("m3", False), ("m7", True), ("m33", True)])
def test_other_cores_use_the_dual_multiply_add_if_they_have_it(cpu, has_dsp):
    target = f"{'thumbv8m.main' if cpu == 'm33' else 'thumbv7m'}-none-eabi:cortex-{cpu}"
    assert find_target(target).core.has_dsp == has_dsp
    assert ("smlad" in build(random_matrix(8, 32, 1, INT8), target, "dense").assembly) == has_dsp


@pytest.mark.parametrize("dtype", ["int8", "uint8"])
@pytest.mark.parametrize("columns", [101, 256, 258, 511, 512])
def test_bytes_up_to_and_past_sums_of_24_bits(dtype, columns):
    matrix = random_matrix(18, columns, 1, INT8)
    matrix[0], matrix[-1] = -128, 127
    check(build(matrix, "cortex-m4", "dense", dtype=dtype), matrix)


@pytest.mark.parametrize("target", CORES)
def test_many_short_rows_fit_plain_bytes_and_2_kb(target):
    matrix = random_matrix(2501, 3, 1, INT8)
    code = build(matrix, target, "dense", max_flash=matrix.size + 2000)
    assert code.nbytes <= matrix.size + 2000
    x = np.int8([-128, 127, 5])
    assert emulate(code, x).y.tolist() == exact_product(matrix, x).tolist()
