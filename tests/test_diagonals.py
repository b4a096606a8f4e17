"""`dense` on matrices whose non-zeros lie on a few diagonals, against exact arithmetic."""

import numpy as np
import pytest
from support import TARGETS, assert_product, random_input

import cse_compiler as cc

CASES = [  # rows, columns, offsets, x's type and the largest weight
    (37, 333, range(0, 333, 37), "int8", 127),
    (8, 72, range(0, 72, 8), "uint8", 127),
    (21, 63, [-1, 0, 1, 20, 21, 22, 41, 42, 43], "int8", 127),
    (18, 1080, range(0, 1080, 18), "int16", 300),
    (19, 57, [0, 19, 38], "int32", 70_000),
    (23, 69, [-2, 0, 23, 47], "float32", 9),
]


def banded(rows, columns, offsets, most):
    on_them = np.isin(np.arange(columns) - np.arange(rows)[:, None], offsets)
    return np.random.default_rng(rows).integers(-most - 1, most + 1, (rows, columns)) * on_them


@pytest.mark.parametrize("target", TARGETS)
def test_in_the_jit(target):
    for rows, columns, offsets, dtype, most in CASES:
        matrix = banded(rows, columns, offsets, most)
        kernel = cc.compile(matrix, dtype, backend="dense", target=target)
        assert kernel.executed_adders == rows * (len(offsets) - 1)
        x = random_input((columns, 70), dtype)
        for given in x, np.asfortranarray(x), x[:, 0].copy():
            assert_product(kernel(given), matrix, given)


@pytest.mark.parametrize("target", TARGETS)
def test_a_nan_reaches_only_the_rows_that_use_it(target):
    matrix, x = banded(23, 69, [-2, 0, 23, 47], 2), np.ones((69, 69), np.float32)
    np.fill_diagonal(x, np.nan)
    assert np.array_equal(np.isnan(cc.compile(matrix, backend="dense", target=target)(x)), matrix != 0)


@pytest.mark.parametrize("smallest", [False, True])
@pytest.mark.parametrize("target", ["cortex-m4", "cortex-m0", "rv32imc"])
def test_on_small_cores(target, smallest):
    emulate = pytest.importorskip("cse_compiler.emulator", exc_type=cc.CompileError).emulate
    for rows, columns, offsets, dtype, most in CASES[:4]:
        matrix, x = banded(rows, columns, offsets, most), random_input(columns, dtype)
        code = cc.emit(matrix, dtype=dtype, backend="dense", target=target, smallest=smallest)
        assert code.executed_adders == rows * (len(offsets) - 1)
        assert_product(emulate(code, x, offset=1, strict=True).y, matrix, x)
