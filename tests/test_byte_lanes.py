"""The kernels that add in bytes: `table/bytes` and `loop/bytes`."""

import subprocess

import numpy as np
import pytest
from support import assert_product, needs, random_matrix, run, runnable

import cse_compiler as cc

X86 = [runnable(name) for name in ("host", "x86-64-v4", "x86-64-v3")]
TERNARY, BINARY = (-1, 0, 1), (-1, 1)
TABLES = [  # shape, weights, x's type and range
    ((70, 531), TERNARY, "int8", (-128, 127)),
    ((2801, 65), TERNARY, "uint8", (0, 255)),  # two blocks of rows
    ((1409, 63), TERNARY, "uint8", (0, 15)),
    ((9, 4500), TERNARY, "int8", (-8, 7)),
    ((129, 27), TERNARY, "int16", (1000, 1031)),
    ((64, 784), BINARY, "uint8", (0, 255)),
    ((64, 64), BINARY, "int8", (-1, 1)),
    ((33, 301), (-2, -1, 0, 1), "int8", (-128, 127)),
    ((17, 50), (-3, -1, 1, 3), "uint8", (0, 3)),
    ((40, 19), (-7, -2, 0, 3, 5), "int8", (-100, -90)),
    ((1, 37), TERNARY, "int8", (-128, 127)),
    ((37, 1), TERNARY, "int8", (-128, 127)),
]


def extreme_case(shape, values, dtype, ends, batch):
    """The first rows have one weight throughout, and the first vectors one end of the range."""
    random = np.random.default_rng(1)
    matrix = random.choice(values, shape)
    if shape[0] > 2:
        matrix[0], matrix[1] = min(values), max(values)
    x = random.integers(*ends, (shape[1], batch), endpoint=True)
    x[:, :3] = ends[0], ends[1], ends[1] - 1
    x[:, 3] = np.where(matrix[-1] > 0, ends[1], ends[0])
    return matrix, x.astype(dtype)


@pytest.mark.parametrize("target", X86)
@pytest.mark.parametrize(("shape", "values", "dtype", "ends"), TABLES)
def test_byte_tables_at_the_ends_of_the_range(target, shape, values, dtype, ends):
    matrix, x = extreme_case(shape, values, dtype, ends, batch=19)
    kernel = cc.compile(matrix, dtype=dtype, input_range=ends, backend="table/bytes", target=target, batch=19)
    for given in x, np.asfortranarray(x), x[:, 1].copy():
        assert_product(kernel(given), matrix, given)


@pytest.mark.parametrize("target", [*X86, runnable("x86-64")])
@pytest.mark.parametrize(
    ("shape", "values", "dtype", "ends", "batch"),
    [
        ((530, 90), TERNARY, "int8", (-128, 127), 67),
        ((40, 900), (-1, 0, 0, 0, 0, 0, 0, 1), "uint8", (0, 255), 64),
        ((21, 700), (-1, 0, 0, 0, 1), "int16", (-300, -269), 32),
        ((21, 300), (0, 1), "uint8", (0, 32), 16),
        ((5, 1), BINARY, "int8", (-128, 127), 16),
    ],
)
def test_loop_in_bytes_at_the_ends_of_the_range(target, shape, values, dtype, ends, batch):
    matrix, x = extreme_case(shape, values, dtype, ends, batch)
    kernel = cc.compile(
        matrix, dtype=dtype, input_range=ends, backend="loop/bytes", target=target, batch=batch
    )
    for given in x, np.asfortranarray(x), x[:, 1].copy():
        assert_product(kernel(given), matrix, given)


@pytest.mark.parametrize("sign", [1, -1])
def test_every_average_rounds_up(sign):
    """The mean of 0, 1, 1, 2, 1, 2, 2, 3 comes out as 3, which is the greatest error there is."""
    matrix = random_matrix(30, 400, 0.1)
    matrix[0] = sign
    x = np.tile(np.array([0, 1, 1, 2, 1, 2, 2, 3], np.uint8)[:, None], (50, 64))
    kernel = cc.compile(matrix, dtype="uint8", backend="loop/bytes", batch=64)
    assert_product(kernel(x), matrix, x)


@pytest.mark.parametrize("backend", ["table", "loop"])
def test_row_scales_and_empty_rows(backend):
    matrix, x = extreme_case((600, 45), TERNARY, "int8", (-128, 127), batch=64)
    matrix *= np.arange(600)[:, None] % 7 * (np.arange(600)[:, None] < 290)
    assert_product(cc.compile(matrix, dtype="int8", backend=backend, batch=64)(x), matrix, x)


@needs("aarch64-linux-gnu-gcc", "qemu-aarch64")
@pytest.mark.parametrize("backend", ["table", "loop"])
@pytest.mark.parametrize("ends", [(-128, 127), (0, 15)])
def test_neon_under_qemu(tmp_path, backend, ends):
    matrix, x = extreme_case((37, 301), TERNARY, "int8", ends, batch=64)
    options = {"dtype": "int8", "input_range": ends, "backend": backend, "target": "aarch64", "batch": 64}
    code = cc.emit(matrix, tmp_path / "k.o", name="k", **options)
    (tmp_path / "main.c").write_text(
        f"""#include <stdio.h>
        #include "k.h"
        static int8_t x[{x.size}]; static int32_t y[37 * 64];
        static _Alignas(64) char scratch[{code.scratch_bytes + 1}];
        int main(void) {{
            if (!fread(x, sizeof x, 1, stdin)) return 1;
            k_batch(x, y, 64, scratch);
            return !fwrite(y, sizeof y, 1, stdout);
        }}"""
    )
    run("aarch64-linux-gnu-gcc", "-static", tmp_path / "main.c", tmp_path / "k.o", "-o", tmp_path / "main")
    y = subprocess.check_output(["qemu-aarch64", tmp_path / "main"], input=x.tobytes())
    assert_product(np.frombuffer(y, np.int32).reshape(37, 64), matrix, x)
