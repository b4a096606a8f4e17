"""`unrolled` on cores without vectors, run and compared with exact arithmetic."""

import platform
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT

import cse_compiler as cc
from cse_compiler.backends.codegen.encoders import X86, RiscV, Thumb
from cse_compiler.backends.objects.sections import section_sizes

TARGETS = ["cortex-m0", "cortex-m4", "rv32imc", "rv32ec", "gem5"]


def runner(matrix, target, dtype, **options):
    if target == "gem5":
        if platform.machine() != "x86_64":
            pytest.skip("needs an x86-64 host")
        return cc.compile(matrix, dtype, target=target, backend="unrolled", **options)
    pytest.importorskip("unicorn")
    from cse_compiler.emulator import emulate

    code = cc.emit(matrix, dtype=dtype, target=target, backend="unrolled", **options)
    return lambda x: emulate(code, x).y


def check(matrix, target, dtype, **options):
    run, limits = runner(matrix, target, dtype, **options), np.iinfo(dtype)
    low, high = options.get("input_range", (limits.min, limits.max))
    random = np.random.default_rng(0).integers(low, high, matrix.shape[1], endpoint=True)
    for x in random, np.where(matrix[0] > 0, high, low), np.where(matrix[-1] > 0, low, high):
        assert run(x.astype(dtype)).tolist() == (matrix.astype(object) @ x.astype(object)).tolist()


def random_matrix(shape, values, density, seed=0):
    random = np.random.default_rng(seed)
    return random.choice(values, shape) * (random.random(shape) < density)


@pytest.mark.parametrize("target", TARGETS)
@settings(max_examples=6, deadline=None)
@given(
    shape=st.tuples(st.integers(1, 40), st.integers(1, 70)),
    values=st.sampled_from([(-1, 1), (1, 2), tuple(range(-8, 8)), (-300, -128, 77, 255)]),
    density=st.sampled_from([0, 0.03, 0.5, 1]),
    dtype=st.sampled_from(["int8", "uint8", "int16"]),
)
def test_any_shape(target, shape, values, density, dtype):
    check(random_matrix(shape, values, density), target, dtype)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("passes", ["fast", "shift-add,best{effort=0.001}"])
def test_nested_sums_outlive_their_phase(target, passes, monkeypatch):
    for encoder in Thumb, RiscV, X86:
        monkeypatch.setattr(encoder, "most_slots", 12)
    check(random_matrix((17, 45), range(-7, 8), 0.7), target, "int8", passes=passes)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("shape", [(3, 5000), (1100, 300)])
def test_offsets_beyond_an_instructions_reach(target, shape):
    check(random_matrix(shape, (-1, 1, 3), 2000 / np.prod(shape)), target, "int16")


@pytest.mark.parametrize("target", TARGETS)
def test_wide_weights(target):
    matrix = np.array([[2**31 - 1, 0, 0], [-(2**30), 0x12345, -(2**20) - 1], [0, -0x7654321, 2**24]])
    check(matrix, target, "int8", input_range=(0, 1))


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "int32"])
def test_64_bit_sums(dtype):
    weights = (-1, 1, 3, 2**27, -(2**27) - 5)
    check(random_matrix((13, 20), weights, 0.8), "gem5", dtype, out_dtype="int64")


@pytest.mark.parametrize("target", TARGETS[:4])
@pytest.mark.parametrize(("values", "density"), [((-1, 1), 0.6), (range(-100, 100), 0.15)])
def test_a_whole_layer_shrinks_to_its_flash(target, values, density, monkeypatch):
    pytest.importorskip("unicorn")
    monkeypatch.syspath_prepend(ROOT)  # an install has no benchmarks
    from benchmarks.small_cores import whole_layer  # which checks y against numpy

    matrix = random_matrix((37, 301), values, density).astype(np.int8)
    whole = whole_layer(matrix, target, "unrolled")
    most = whole.code.nbytes * 3 // 4
    assert whole_layer(matrix, target, "unrolled", max_flash=most).code.nbytes <= most
    assert whole.code.executed_adders == np.count_nonzero(matrix)


@pytest.mark.parametrize(
    ("target", "tools", "flags"),
    [
        ("cortex-m0", "arm-none-eabi", []),
        ("rv32ec", "riscv64-unknown-elf", ["-march=rv32ec", "-mabi=ilp32e"]),
        ("gem5", "x86_64-linux-gnu", []),
    ],
)
def test_assembly_links_with_the_same_code(target, tools, flags, tmp_path):
    if not shutil.which(f"{tools}-as"):
        pytest.skip(f"needs {tools}-as")
    code = cc.emit(random_matrix((20, 30), (-1, 1), 0.5), dtype="int8", target=target, backend="unrolled")
    code.save(tmp_path / "k.s")
    subprocess.run([f"{tools}-as", *flags, "k.s", "-o", "k.o"], cwd=tmp_path, check=True)
    emulation = ["-melf32lriscv"] if flags else []
    subprocess.run([f"{tools}-ld", *emulation, "-e", code.name, "k.o", "-o", "k"], cwd=tmp_path, check=True)
    assert section_sizes((tmp_path / "k").read_bytes())[0] == pytest.approx(code.code_bytes, abs=32)


def test_floats_go_through_llvm_in_short_functions(monkeypatch):
    monkeypatch.setattr("cse_compiler.backends.microkernels.unrolled.general.emitter._MOST_IN_A_ROW", 3)
    matrix = random_matrix((30, 40), (-1, 1, 2), 0.6)
    matrix[::3] = 0
    x = np.arange(40, dtype=np.float32) - 9
    assert runner(matrix, "cortex-m4", "float32")(x).tolist() == (matrix @ x).tolist()


@pytest.mark.parametrize("target", ["cortex-m0", "rv32ec"])
def test_the_stack_bound_counts_the_slots(target):
    pytest.importorskip("unicorn")
    from cse_compiler.emulator import emulate

    matrix = random_matrix((9, 200), (-1, 1), 0.5)
    for max_ram in None, 400:
        code = cc.emit(matrix, dtype="int8", target=target, backend="unrolled", max_ram=max_ram)
        used = emulate(code, np.ones(200, np.int8)).stack_bytes
        assert used <= code.stack_bytes + code.scratch_bytes <= (max_ram or used + 200)
