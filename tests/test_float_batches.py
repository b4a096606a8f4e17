"""The float kernels that take several vectors at once, against numpy."""

import numpy as np
import pytest
import scipy.sparse
from support import TARGETS, assert_product, random_input, random_matrix

import cse_compiler as cc

DISTINCT = tuple(np.random.default_rng(0).standard_normal(99).astype(np.float32))


def check_every_count(kernel, matrix):
    for count in *range(1, 18), 70:
        x = random_input((matrix.shape[1], count), kernel.dtype, count)
        for order in "CF":
            room = np.full(matrix.shape[0] * count + 32, 77, kernel.out_dtype)
            out = room[16:-16].reshape((-1, count), order=order)
            assert_product(kernel(np.asarray(x, order=order), out=out), matrix, x)
            assert np.all(room[:16] == 77)
            assert np.all(room[-16:] == 77)


def check_inf_and_nan(kernel, matrix):
    exact = scipy.sparse.csr_array(matrix.astype(kernel.dtype))
    for vector in range(15):
        x = np.ones((matrix.shape[1], 15), kernel.dtype)
        x[vector % len(x), vector] = np.nan if vector % 2 else np.inf
        np.testing.assert_allclose(kernel(x), exact @ x, atol=1e-3)


@pytest.mark.parametrize("target", TARGETS[:1] + TARGETS[2:4])
@pytest.mark.parametrize(
    ("shape", "dtype", "values"),
    [
        ((16, 67), "float32", DISTINCT),
        ((109, 3), "float64", DISTINCT),
        ((127, 75), "float32", (-128, -7, 1, 127)),
    ],
)
def test_dense_at_every_count(target, shape, dtype, values):
    matrix = random_matrix(*shape, 0.8, values)
    kernel = cc.compile(matrix, dtype, backend="dense", target=target)
    check_every_count(kernel, matrix)
    check_inf_and_nan(kernel, matrix)


@pytest.mark.parametrize("target", TARGETS[:1] + TARGETS[2:3])
@pytest.mark.parametrize(
    ("shape", "values"), [((70, 83), (-1, 1)), ((1, 2), (1,)), ((33, 29), tuple(range(-3, 5)))]
)
def test_tables_at_every_count(target, shape, values):
    matrix = random_matrix(*shape, 0.6, values) * 2.0 ** (np.arange(shape[0]) % 3)[:, None]
    kernel = cc.compile(matrix, backend="table", target=target, batch=16)
    check_every_count(kernel, matrix)
    check_inf_and_nan(kernel, matrix)


@pytest.mark.parametrize("target", TARGETS[:1] + TARGETS[2:3])
@pytest.mark.parametrize("backend", ["unrolled", "csr"])
def test_a_big_y_is_streamed_only_where_it_is_aligned(backend, target):
    matrix = random_matrix(40, 5, 0.6, DISTINCT)
    options = {"backend": backend, "target": target, "batch": 6400}
    kernel = cc.compile(matrix, "float64", **options)
    assert "movnt" in cc.emit(matrix, dtype="float64", **options).assembly
    for count, offset in (6400, 0), (6400, 1), (6401, 0), (6408, 0), (64, 0):
        x, room = random_input((5, count), "float64"), np.full(40 * count + 16, np.nan)
        out = room[-room.ctypes.data % 64 // 8 + offset :][: 40 * count].reshape(40, count)
        assert_product(kernel(x, out=out), matrix, x)
        assert np.count_nonzero(~np.isnan(room)) == out.size


@pytest.mark.parametrize("batch", [2, 8, 16])
def test_dense_with_a_register_for_every_row(batch):
    matrix = random_matrix(23, 201, 0.9, DISTINCT)
    kernel = cc.compile(matrix, backend="dense", batch=batch)
    check_every_count(kernel, matrix)
    check_inf_and_nan(kernel, matrix)
