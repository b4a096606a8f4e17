"""Every backend against numpy and exact arithmetic."""

import os

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import (
    BACKENDS,
    DATA,
    DTYPES,
    FLOAT_SETS,
    INTEGER_SETS,
    RUNNABLE,
    TARGETS,
    assert_product,
    kernels_of,
    matrices,
    needs_data,
    random_input,
    random_matrix,
)

import cse_compiler as cc
from cse_compiler.backends.microkernels.table.grouped.lookups.permute import Permute

every_backend = pytest.mark.parametrize("backend", [*BACKENDS, "auto"])


def check(kernel, matrix, batches=((), (3,), (37,))):
    for batch in batches:
        x = random_input((matrix.shape[1], *batch), kernel.dtype)
        for order in "CF" if batch else "C":
            out = np.full((matrix.shape[0], *batch), 77, kernel.out_dtype, order=order)
            assert kernel(np.asarray(x, order=order), out=out) is out
            assert_product(out, matrix, x)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("backend", BACKENDS)
def test_every_type_on_every_target(backend, dtype, target):
    matrix = random_matrix(13, 11) if backend == "unrolled" else random_matrix(37, 83)
    # A kernel has programs for other batches too, so the two hints take turns.
    turn = (DTYPES.index(dtype) + RUNNABLE.index(target)) % 2
    for batch in (1, 32) if os.environ.get("HYPOTHESIS_PROFILE") == "thorough" else [(1, 32)[turn]]:
        kernel = cc.compile(matrix, dtype, backend=backend, target=target, batch=batch)
        assert kernel.backend == backend
        check(kernel, matrix, [(), (37,)])


@every_backend
@given(data=st.data())
def test_any_matrix_and_any_graph(backend, data):
    dtype = data.draw(st.sampled_from(DTYPES))
    # Straight-line code is slow to compile, and 26 rows already outnumber a block of registers.
    most = data.draw(st.sampled_from([6, 26 if backend in ("unrolled", "auto") else 40]))
    matrix = data.draw(matrices(INTEGER_SETS + FLOAT_SETS * (dtype[0] == "f"), most=most))
    pipelines = [
        None,
        "none",
        "paper",
        "fast",
        "bottom-up",
        "factor-scales,top-down",
        "group-columns{entries=64}",
    ]
    if dtype[0] != "f":
        pipelines += ["shift-add", "best{effort=0.002}", "row-differences{common},pair-search"]
    kernel = cc.compile(
        matrix,
        dtype,
        data.draw(st.sampled_from(pipelines)),
        backend,
        data.draw(st.sampled_from(RUNNABLE)),
        data.draw(st.sampled_from([1, 2, 5, 16, 64])),
    )
    check(kernel, matrix)
    assert np.array_equal(kernel.graph.to_matrix(), matrix)
    kernel.graph.verify()


DEGENERATE = {
    "all zero": np.zeros((5, 4), int),
    "1x1": np.array([[-1]]),
    "1x1 zero": np.array([[0]]),
    "zero rows and columns": np.array([[0, 0, 0, 0], [1, 0, -1, 0], [0, 0, 0, 0], [2, 0, 1, 0]]),
    "duplicate rows": np.array([[1, -1, 3]] * 3 + [[-1, 1, -3]]),
    "one long row": random_matrix(1, 300, 0.9, range(-50, 50)),
    "one long column": random_matrix(300, 1, 0.9, range(-50, 50)),
}


@every_backend
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_matrices_overwrite_junk(backend, name):
    for dtype, batch in ("float32", 1), ("int8", 1), ("float64", 8):
        check(cc.compile(DEGENERATE[name], dtype, backend=backend, batch=batch), DEGENERATE[name])


@every_backend
@pytest.mark.parametrize("batch", [1, 16])
@pytest.mark.parametrize(
    ("dtype", "weight", "columns", "out_dtype"),
    [
        ("int8", -1, 1, "int32"),
        ("int8", -1, 700, "int32"),
        ("uint8", 1, 700, "int32"),
        ("uint8", 25, 90, "int32"),
        ("int8", -128, 600, "int32"),
        ("int16", -32767, 2, "int32"),
        ("int16", 32767, 9, "int64"),
        ("int32", 1, 1, "int32"),
        ("int32", -1, 1, "int64"),
        ("int8", 2**53 + 1, 3, "int64"),
    ],
)
def test_extreme_integers_are_exact(backend, batch, dtype, weight, columns, out_dtype):
    matrix = np.full((3, columns), weight)
    matrix[1, ::2] = 0
    kernel = cc.compile(matrix, dtype, backend=backend, batch=batch)
    assert kernel.out_dtype == out_dtype
    x = np.tile(np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype), (columns, 1))
    assert_product(kernel(x), matrix, x)


@pytest.mark.parametrize("target", TARGETS[:3])
@pytest.mark.parametrize("dtype", ["int8", "uint8"])
@pytest.mark.parametrize("columns", [4, 27, 1030])
def test_narrow_tables_at_their_extremes(target, dtype, columns):
    matrix = random_matrix(700, columns, 0.8)
    matrix[:3] = [[1], [-1], [0]]
    kernel = cc.compile(matrix, dtype, backend="table", target=target)
    x = random_input((columns, 12), dtype)
    x[:, :8] = [np.iinfo(dtype).min, np.iinfo(dtype).max, 0, 1, 8, 31, 120, 127]
    assert np.array_equal(kernel(x), matrix @ x)


@pytest.mark.parametrize("target", TARGETS[:3])
@pytest.mark.parametrize("weight", [1, 5, 16, 33])
def test_narrow_sums_of_the_largest_entries(target, weight):
    """With one value in T the groups are widest, and each sweep adds the most that it may."""
    matrix = np.full((64, 400), weight)
    matrix[1:] *= random_matrix(63, 400, 0.5, (1,))
    for dtype, sign in ("uint8", 1), ("int8", -1):
        x = np.tile(np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype), (400, 1))
        for kernel in kernels_of("table", sign * matrix, dtype, target=target):
            assert_product(kernel(x), sign * matrix, x)


def test_safe_sums_are_as_many_as_fit_and_no_more():
    job = cc.emit([[1]], dtype="int8", backend="csr", target="x86-64-v4", input_range=(0, 1))._plan.job
    words = next(lookup for lookup in Permute.variants(job) if lookup.dtype == np.int16)
    for largest in [*range(1, 2100), 16383, 16384]:
        assert words.safe_sums(largest) * largest < 2**15 <= (words.safe_sums(largest) + 1) * largest
    assert [words.fits(job, np.array([[[entry]]])) for entry in (16383, 16384)] == [True, False]


@every_backend
def test_explicit_int32_wraps(backend):
    matrix = random_matrix(9, 20, 0.8, [2**40 + 3, -(2**31), 7])
    x = random_input(20, "int32")
    exact = matrix.astype(object) @ x.astype(object)
    y = cc.compile(matrix, "int32", backend=backend, out_dtype="int32")(x)
    assert y.tolist() == [(value + 2**31) % 2**32 - 2**31 for value in exact]


@every_backend
@pytest.mark.parametrize("target", TARGETS)
def test_inf_and_nan_reach_only_their_rows(backend, target):
    for dtype, batch, values in (
        ("float32", 1, (-1, 1)),
        ("float64", 1, (0.5, 3, -7)),
        ("float32", 16, (-1, 1, 2)),
    ):
        matrix = random_matrix(21, 14, 0.5, values)
        x = np.ones((14, 28), dtype)
        x[np.arange(14), np.arange(14)], x[np.arange(14), 14 + np.arange(14)] = np.inf, np.nan
        y = cc.compile(matrix, dtype, backend=backend, target=target, batch=batch)(x)
        np.testing.assert_array_equal(y, scipy.sparse.csr_array(matrix.astype(dtype)) @ x)


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("dtype", ["float32", "float64", "int8", "int16"])
@pytest.mark.parametrize("distinct", [1, 4, 8, 16, 70])
def test_tables_and_dense_with_many_values(target, dtype, distinct):
    values = np.arange(distinct) - distinct // 2 + (np.arange(distinct) >= distinct // 2)
    for backend, shape in ("table", (150, 45)), ("dense", (150, 45)), ("dense", (3, 333)):
        matrix = random_matrix(*shape, 0.8, values)
        check(cc.compile(matrix, dtype, backend=backend, target=target), matrix, [()])


@pytest.mark.parametrize("target", TARGETS[:1] + TARGETS[2:4])
@pytest.mark.parametrize("batch", [2, 3, 8, 64])
def test_dense_across_small_and_large_batches(target, batch):
    for shape, dtype in ((1, 37), "float32"), ((29, 35), "float32"), ((13, 3), "float64"), ((3, 50), "int32"):
        matrix = random_matrix(*shape, 0.9, range(-300, 300))
        check(cc.compile(matrix, dtype, backend="dense", target=target, batch=batch), matrix)


@every_backend
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("codes", [(-1, 1), (-7, -3, 3, 5, 6)])
def test_scaled_rows_and_columns(backend, axis, codes):
    scales = np.random.default_rng(1).uniform(0.01, 2, (40, 1) if axis == 0 else (1, 30)).astype(np.float32)
    matrix = scales * random_matrix(40, 30, 0.7, codes).astype(np.float32)
    for batch in 1, 16:
        kernel = cc.compile(matrix, backend=backend, batch=batch)
        check(kernel, matrix)
        assert kernel.graph.equivalent_to(matrix)
        if axis == 0 and backend == "table":
            assert kernel.graph.stats().multiplies <= 40 + 30 * len(codes)


@pytest.mark.parametrize("backend", ["loop", "unrolled"])
def test_graphs_that_span_stages_and_functions(backend):
    matrix = random_matrix(30, 700 if backend == "loop" else 260, 0.2, (-1, 1, 1, 5))
    for passes, batch in (None, 64), ("fast", 1), ("none", 64):
        kernel = cc.compile(matrix, "int16", passes, backend, batch=batch)
        assert backend == "loop" or "csec.tile.part" in kernel.llvm_ir
        check(kernel, matrix, [(70,)])


def test_the_table_graph_is_what_runs():
    matrix = random_matrix(200, 30, 0.75)
    grouped, plain = (cc.compile(matrix, backend="table", passes=passes) for passes in (None, "none"))
    assert plain.graph.stats().adders == cc.lower(matrix).stats().adders
    assert grouped.graph.stats().adders < 0.9 * plain.graph.stats().adders
    again = cc.compile(cc.Graph.from_text(grouped.graph.to_text()), backend="table")
    assert again.llvm_ir == grouped.llvm_ir
    assert bytes(again._binary.data) == bytes(grouped._binary.data)  # the text holds no constants
    other = cc.compile(matrix[::-1], backend="table")
    assert bytes(other._binary.data) != bytes(grouped._binary.data)


@pytest.mark.parametrize(
    ("backend", "least", "most"),
    [("dense", 8 * 39, 8 * 39), ("baseline", 72, 8 * 40), ("csr", 72, 80), ("unrolled", 72, 72)],
)
def test_executed_adders_of_a_graph_without_sharing(backend, least, most):
    matrix = np.tile(np.eye(4, dtype=int), (2, 10))  # eight rows of ten terms
    matrix = np.random.default_rng(0).permutation(matrix, axis=1)  # and no diagonals
    for build in cc.compile, cc.emit:
        assert least <= build(matrix, passes="none", backend=backend).executed_adders <= most


def test_executed_adders_count_the_zeros_that_regular_code_adds():
    matrix = np.eye(12, dtype=int)
    matrix[0] = 1
    table, loop = (cc.compile(matrix, passes="none", backend=backend) for backend in ("table", "loop"))
    assert table.graph.stats().adders == loop.graph.stats().adders == 11
    assert table.executed_adders == 12 * 12  # every row fetches from every column's table
    assert np.count_nonzero(matrix) <= loop.executed_adders < 12 * 12


def test_auto_keeps_a_graph_that_it_is_given():
    graph = cc.optimize(random_matrix(60, 60), "fast")
    assert cc.compile(graph).graph.stats() == graph.stats()


@pytest.mark.parametrize(
    ("target", "instruction"), [(TARGETS[1].values[0], "vperm"), (TARGETS[2].values[0], "vpermps")]
)
def test_table_uses_permutes(target, instruction):
    assert instruction in cc.emit(random_matrix(64, 30), backend="table", target=target).assembly


def test_a_huge_sparse_matrix_is_never_made_dense():
    size = 300_000
    random = np.random.default_rng(0)
    matrix = scipy.sparse.coo_array(
        (random.integers(1, 4, 5000), random.integers(size, size=(2, 5000))), (size, size)
    )
    x = random_input(size, "int8")
    for backend in "auto", "loop", "csr", "paper-loop":
        assert np.array_equal(cc.compile(matrix, "int8", backend=backend)(x), matrix @ x.astype(np.int64))
    for backend in "dense", "baseline", "table":
        with pytest.raises(cc.CompileError, match="use 'loop' or 'csr'"):
            cc.compile(matrix, backend=backend)


@needs_data
@pytest.mark.parametrize(
    "name", ["cifar/conv1_weights.csv", "cifar/conv2_weights.csv", "radio/vgg_conv_lyr2.csv"]
)
@every_backend
def test_trained_layers(name, backend):
    matrix = cc.load_matrix(DATA / name, transpose=True)
    check(cc.compile(matrix, "int8", backend=backend), matrix, [()])


@pytest.mark.parametrize(("stored", "dtype"), [("f2", "f4"), ("f4", "f8"), ("f2", "f8"), ("f4", "f4")])
@pytest.mark.parametrize("passes", [None, "factor-scales{rounded=true},top-down"])
def test_a_rounded_scale_is_judged_in_the_kernels_type(stored, dtype, passes):
    scales = np.random.default_rng(0).uniform(0.01, 2, (24, 1)).astype(stored)
    matrix = scales * random_matrix(24, 40, 0.9, range(-7, 8)).astype(stored)
    assert np.array_equal(cc.compile(matrix, dtype, passes)(np.eye(40)), matrix)


def test_an_integer_kernel_never_takes_a_rounded_scale():
    matrix = np.float16(701 + 2 * np.arange(24)[:, None]) * random_matrix(24, 40, 1, range(1, 8)).astype("f2")
    for passes in None, "factor-scales{rounded=true}":
        assert np.array_equal(cc.compile(matrix, "int8", passes)(np.eye(40)), matrix)
