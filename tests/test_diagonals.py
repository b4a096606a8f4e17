"""`dense` on matrices whose non-zeros lie on a few diagonals, against exact arithmetic."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import RUNNABLE, TARGETS, assert_product, random_input

import cse_compiler as cc
from cse_compiler.model.graph import Model
from cse_compiler.model.steps import Layer, Window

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
        for vectors in x, np.asfortranarray(x), x[:, 0].copy():
            assert_product(kernel(vectors), matrix, vectors)


@pytest.mark.parametrize("target", TARGETS)
def test_a_nan_reaches_only_the_rows_that_use_it(target):
    matrix, x = banded(23, 69, [-2, 0, 23, 47], 2), np.ones((69, 69), np.float32)
    np.fill_diagonal(x, np.nan)
    assert np.array_equal(np.isnan(cc.compile(matrix, backend="dense", target=target)(x)), matrix != 0)


@pytest.mark.parametrize("smallest", [False, True])
@pytest.mark.parametrize("target", ["cortex-m4", "cortex-m0"])
def test_on_small_cores(target, smallest):
    emulate = pytest.importorskip("cse_compiler.emulator", exc_type=cc.CompileError).emulate
    for rows, columns, offsets, dtype, most in CASES[:4]:
        matrix, x = banded(rows, columns, offsets, most), random_input(columns, dtype)
        code = cc.emit(matrix, dtype=dtype, backend="dense", target=target, smallest=smallest)
        assert code.executed_adders == rows * (len(offsets) - 1)
        assert_product(emulate(code, x, offset=1, strict=True).y, matrix, x)


def grouped_convolution(seed):
    random = np.random.default_rng(seed)
    groups, size = random.choice([5, 8, 19, 33]), random.choice([1, 1, 2, 3])
    taps, strides, dilation = (random.integers(1, most, 2) for most in (4, 4, 3))
    window = Window(taps, strides, dilation, random.integers(0, 4, (2, 2)) * random.integers(2))
    in_a_group = np.tile(np.kron(np.eye(groups, dtype=int), np.ones((size, size), int)), window.taps)
    model = Model((*random.integers(5, 8, 2), groups * size), random.choice(["int8", "uint8", "float32"]))
    layer = Layer(random.integers(-127, 128, in_a_group.shape) * in_a_group, window=window, pad_value=3)
    shape, dtype = model.type(model.input)
    x = random_input((2, *shape), "int8", seed).astype(dtype)  # whole numbers, so that floats are exact too
    return model.finish(model.add(layer, model.input)), x


@settings(max_examples=settings().max_examples // 2)
@given(st.integers(0, 2**32), st.sampled_from([*RUNNABLE, "cortex-m4"]))
def test_grouped_convolutions(seed, target):
    model, x = grouped_convolution(seed)
    if target in RUNNABLE:
        y = cc.compile(model, backend="dense", target=target)(x)
    else:
        emulate = pytest.importorskip("cse_compiler.emulator", exc_type=cc.CompileError).emulate_function
        code = cc.emit(model, name="net", backend="dense", target=target)
        call, y_type = (code.object, target, "net_r"), model.type(model.output)
        y = [emulate(*call, one, *y_type, scratch_bytes=code.scratch_bytes, strict=True).y for one in x]
    assert np.array_equal(y, model.evaluate(x))


@pytest.mark.parametrize("target", ["x86-64-v3", "cortex-m4"])
def test_a_depthwise_layer_gathers_no_patches(target):
    model, matrix = Model((6, 6, 32), "int8"), banded(32, 288, range(0, 288, 32), 127)
    model.finish(model.add(Layer(matrix, window=Window((3, 3))), model.input))
    assert cc.emit(model, backend="dense", target=target).scratch_bytes < 288
