"""`input_range`: what it refuses, what it narrows, and where it is stated."""

import json
import pickle

import numpy as np
import pytest
from support import BACKENDS, DTYPES, SAMPLES, TARGETS, assert_product, kernels_of, needs, random_matrix, run

import cse_compiler as cc


def assert_refused(kernel, x):
    with pytest.raises(cc.CompileError, match="outside this kernel's input range"):
        kernel(x)


def extreme_inputs(matrix, low, high, dtype):
    """They drive the first rows to both of their ends."""
    signs = np.vstack([matrix[:4], -matrix[:4]]).T
    return np.where(signs > 0, high, low).astype(dtype)


def with_gaps(x, order):
    """What lies between the lines is out of range, and none of the kernel's business."""
    wide = np.zeros(np.add(x.shape, 2), x.dtype, order=order)
    view = wide[tuple(slice(1, -1) for _ in x.shape)]
    view[...] = x
    return view


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("columns", [1, 3, 16, 131])
def test_one_stray_entry_is_found_anywhere(dtype, columns):
    matrix = np.ones((1, columns), int)
    kernel = cc.compile(matrix, dtype, backend="csr", input_range=(2, 9))
    strays = [1, 10, np.nan, -np.inf] if dtype[0] == "f" else [1, 10, np.iinfo(dtype).max]
    for shape in (columns,), (columns, 1), (columns, 3), (columns, 67):
        good = np.resize(np.array([2, 9, 5], dtype), shape)
        forms = [good, good.copy("F"), with_gaps(good, "C"), with_gaps(good, "F"), good.repeat(2, 0)[::2]]
        for x in forms:
            assert_product(kernel._entry(x, None), matrix, good)  # the native check lets it through
        for x in [*forms, good.copy()[::-1], good.astype(np.float64)]:
            for number, at in enumerate(np.linspace(0, x.size - 1, 12).astype(int)):
                kept, x.flat[at] = x.flat[at], strays[number % len(strays)]
                assert_refused(kernel, x)
                x.flat[at] = kept


def test_every_position_is_checked_and_out_is_left_alone():
    kernel = cc.compile(np.ones((1, 200)), "uint8", backend="csr", input_range=(0, 200))
    out = np.full(1, 77, np.int32)
    for x in 201 * np.eye(200, dtype=np.uint8):
        with pytest.raises(cc.CompileError, match=r"holds 201, .* 0 to 200"):
            kernel(x, out=out)
    assert out.tolist() == [77]
    assert kernel([200] * 200).tolist() == [40_000]


def test_threads_refuse_too():
    matrix, x = random_matrix(60, 60), np.ones((60, 6000), np.int8)
    kernel = cc.compile(matrix, "int8", backend="dense", threads=2, input_range=(0, 1))
    assert_product(kernel(x), matrix, x)
    x[-1, -1] = 2
    assert_refused(kernel, x)


@pytest.mark.parametrize(("dtype", "ends"), [("int32", (-3, 15)), ("float32", (-0.5, 0.1)), ("int8", (0, 0))])
def test_a_saved_kernel_keeps_its_range(tmp_path, dtype, ends):
    kernel = cc.compile([[1, 2]], dtype, input_range=ends)
    kernel.save(tmp_path / "k.csek")
    for again in cc.load(tmp_path / "k.csek"), pickle.loads(pickle.dumps(kernel)):
        assert (again.input_range, again.out_dtype) == (ends, kernel.out_dtype)
        assert_product(again(x := np.array(ends, dtype)), np.array([[1, 2]]), x)
        assert_refused(again, [0, 16])


@pytest.mark.parametrize(
    ("row", "ends", "y_dtype"),
    [
        ([1, 1], None, "int64"),
        ([1, 1], (-(2**30), 2**30 - 1), "int32"),
        ([1, 1], (0, 2**30), "int64"),
        ([1, 1], (-(2**30) - 1, 0), "int64"),
        ([5, -5], (2**30, 2**30 + 9), "int32"),
        ([2**40, 2**40], (0, 3), "int64"),
    ],
)
def test_the_range_sets_the_type_of_y(row, ends, y_dtype):
    kernel, matrix = cc.compile([row], "int32", backend="csr", input_range=ends), np.array([row])
    assert kernel.out_dtype == y_dtype
    x = extreme_inputs(matrix, *(ends or (-(2**31), 2**31 - 1)), "int32")
    assert_product(kernel(x), matrix, x)


@pytest.mark.parametrize(
    ("backend", "target", "instruction"),
    [
        ("table", "x86-64-v3", "pshuf.b"),
        ("table", "x86-64-v4", "permvar.hi"),
        ("dense", "x86-64-v3", "pmadd"),
    ],
)
def test_a_narrow_range_takes_narrow_lanes(backend, target, instruction):
    options = {"dtype": "int32", "out_dtype": "int32", "backend": backend, "target": target}
    assert instruction in cc.emit(random_matrix(64, 12), input_range=(0, 15), **options).llvm_ir
    assert instruction not in cc.emit(random_matrix(64, 12), input_range=(0, 2**15), **options).llvm_ir


RANGES = [
    ("uint8", 100, 255),
    ("int8", -9, -2),
    ("int16", 0, 255),
    ("int16", -1, 255),
    ("int32", -128, 127),
    ("int32", -(2**15), 2**15),
]


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("backend", ["table", "dense"])
def test_narrow_lanes_are_exact_at_the_ends(backend, target):
    for number, (dtype, low, high) in enumerate(RANGES):
        matrix = random_matrix(70, 150, 0.9, (-1, 1) if number % 2 == 0 else (-7, 3))
        x = extreme_inputs(matrix, low, high, dtype)
        for kernel in kernels_of(backend, matrix, dtype, target=target, input_range=(low, high)):
            assert_product(kernel(x), matrix, x)


@pytest.mark.parametrize("target", TARGETS[:3])
@pytest.mark.parametrize(("low", "high", "columns"), [(-15, 0, 2400), (127, 129, 9000)])
def test_small_inputs_stay_narrow_through_long_rows(target, low, high, columns):
    matrix = random_matrix(64, columns, 0.8)
    matrix[:3] = [[1], [-1], [0]]
    x = extreme_inputs(matrix, low, high, "int16")
    for kernel in kernels_of("table", matrix, "int16", target=target, input_range=(low, high)):
        assert_product(kernel(x), matrix, x)


@pytest.mark.parametrize("backend", BACKENDS)
def test_partial_sums_may_leave_a_range_that_excludes_zero(backend):
    matrix = np.array([[3, 3, -3, -3], [1, -1, 2, -2], [0, 0, 0, 0]])
    x = extreme_inputs(matrix, 2**30, 2**30 + 99, "int32")
    kernel = cc.compile(matrix, "int32", backend=backend, batch=8, input_range=(2**30, 2**30 + 99))
    assert kernel.out_dtype == "int32"
    assert_product(kernel(x), matrix, x)


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        *((ends, "the least and the most") for ends in [(3, 2), (1,), (0, 1, 2), "01", range(2), 7]),
        *((ends, "the least and the most") for ends in [(0, np.nan), (0, "1"), (None, 1)]),
        *((ends, "int8 cannot hold") for ends in [(0, 128), (-129, 0), (0, 1.5), (0, np.inf)]),
    ],
)
def test_refused_ranges(ends, message):
    with pytest.raises(cc.CompileError, match=f"input_range .*{message}"):
        cc.compile([[1]], "int8", input_range=ends)


@needs("cc")
def test_the_header_states_the_range(tmp_path):
    cc.emit([[1, 2]], tmp_path / "k.o", name="k", dtype="int8", input_range=np.array([-128, 127]))
    cc.emit([[1, 2]], tmp_path / "any.o", name="any", dtype="int8")
    assert "INPUT_M" not in (tmp_path / "any.h").read_text()
    source = '#include "k.h"\n_Static_assert(1-K_INPUT_MIN == 129 && K_INPUT_MAX == 127, "");\n'
    run("cc", "-fsyntax-only", "-I", tmp_path, "-x", "c", "-", input=source)


def test_the_flag(csec, tmp_path):
    matrix, flags = SAMPLES / "matrix.csv", ("--dtype", "int32", "--input-range", "-8:7")
    facts = json.loads(csec("run", matrix, *flags, "--json")[1])
    assert (facts["checked"], facts["out_dtype"]) == (True, "int32")
    assert csec("run", matrix, "--input-range", "0.25:0.5")[0] == 0
    (tmp_path / "x.txt").write_text("0 1 2 3 4 8\n")
    assert "holds 8, outside" in csec("run", matrix, "x.txt", *flags)[2]
    assert csec("compile", matrix, *flags, "-o", "k.o")[0] == 0
    assert "_INPUT_MIN (-8)" in (tmp_path / "k.h").read_text()
    assert "as in 0:15" in csec("run", matrix, "--input-range", "15")[2]
    assert "--input-range must" in csec("run", matrix, "--input-range", "9:1")[2]
