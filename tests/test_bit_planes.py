"""`dense` where x and the weights are all −1, 0 or 1."""

import numpy as np
import pytest

import cse_compiler as cc
from cse_compiler.backends.targets import find_target


@pytest.mark.skipif("avx512vpopcntdq" not in find_target("host").features, reason="needs vpopcntd")
@pytest.mark.parametrize("values", [(-1, 1), (-1, 0, 1), (0, 1)])
@pytest.mark.parametrize("shape", [(16, 32), (149, 109)])
def test_counted_bits_give_the_product(values, shape):
    rng = np.random.default_rng(0)
    matrix, x = rng.choice(values, shape), rng.integers(-1, 2, (shape[1], 67), np.int8)
    kernel = cc.compile(matrix, "int8", backend="dense", input_range=(-1, 1))
    assert "ctpop" in kernel.llvm_ir
    np.testing.assert_array_equal(kernel(x), matrix @ x)
    np.testing.assert_array_equal(kernel(x[:, 0]), matrix @ x[:, 0])
