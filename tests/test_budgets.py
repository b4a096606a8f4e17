"""max_flash and max_ram, the bound on the stack, rv32ec, and `csec bench` under the emulator."""

import json
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from support import BACKENDS, CORES, assert_product, gcc_for, needs, random_input, random_matrix, run, staged

import cse_compiler as cc
from cse_compiler.backends.microkernels import MICROKERNELS
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.targets import find_target
from cse_compiler.cli import csec
from cse_compiler.compiler.fitting import fitted
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.ir.output_stage import OutputStage

pytest.importorskip("unicorn")
from cse_compiler.emulator import emulate, emulate_function

TERNARY = random_matrix(24, 40)
M0 = {"dtype": "int8", "target": "cortex-m0"}


def ram(code):
    return code.scratch_bytes + code.stack_bytes


@pytest.mark.parametrize(
    "options",
    [M0, M0 | {"backend": "table"}, M0 | {"passes": "top-down"}, M0 | {"smallest": True}],
    ids=["auto", "named", "passes", "smallest"],
)
@pytest.mark.parametrize("limit", ["max_flash", "max_ram"])
@pytest.mark.slow
def test_the_least_that_an_error_names_fits_and_one_less_does_not(options, limit):
    matrix = TERNARY[:9, :16]  # the least takes a build of every candidate, and a small matrix has fewer
    with pytest.raises(cc.CompileError, match=f"fits in {limit}=10;") as error:
        cc.emit(matrix, **options, **{limit: 10})
    least = int(re.search(rf"would do is {limit}=(\d+)$", str(error.value))[1])
    code, x = cc.emit(matrix, **options, **{limit: least}), random_input(16, "int8")
    assert (code.code_bytes + code.constant_bytes if limit == "max_flash" else ram(code)) == least
    assert_product(emulate(code, x).y, matrix, x)
    with pytest.raises(cc.CompileError, match=f"{limit}={least}$"):
        cc.emit(matrix, **options, **{limit: least - 1})


def test_two_limits_that_both_fail():
    with pytest.raises(cc.CompileError) as error:
        cc.emit(TERNARY, **M0, max_flash=0, max_ram=0)
    flash, most = map(int, re.search(r"is max_flash=(\d+) and max_ram=(\d+)", str(error.value)).groups())
    code = cc.emit(TERNARY, **M0, max_flash=flash, max_ram=most)
    assert code.nbytes <= flash and ram(code) <= most


def test_more_flash_buys_speed_and_the_default_is_modest():
    matrix, x = random_matrix(48, 64, 0.9), random_input(64, "int8")
    plain, roomy = cc.emit(matrix, **M0), cc.emit(matrix, **M0, max_flash=10**6)
    assert plain.nbytes <= matrix.size + 2000 < roomy.nbytes and ram(plain) <= 8000
    assert emulate(roomy, x).cycles < emulate(plain, x).cycles


def test_the_nearest_to_the_default_comes_with_a_warning():
    matrix = np.random.default_rng(0).standard_normal((30, 40))
    with pytest.warns(UserWarning, match="default budget of max_flash=3200 and max_ram=8000"):
        code = cc.emit(matrix, dtype="float32", target="cortex-m4")
    assert code.nbytes < 4 * matrix.size + 1000
    with warnings.catch_warnings(action="error"):
        cc.emit(matrix, dtype="float32", target="cortex-m4", max_flash=10_000)


def test_what_cannot_fit_is_not_built(monkeypatch):
    def too_big(profile, job):
        yield Candidate(cycles=1, emit=lambda: pytest.fail("built"), constants=3001)

    monkeypatch.setitem(MICROKERNELS, "dense/big", Microkernel("dense/big", "", too_big))
    assert cc.emit(TERNARY, **M0, max_flash=3000).microkernel != "dense/big"


def test_a_backend_that_is_over_the_budget_is_named():
    assert re.search("unrolled +left out: over the budget", cc.emit(TERNARY, **M0, max_flash=700).explain())


@pytest.mark.parametrize(
    ("target", "dtype"), [("rv32ec", "int8"), ("cortex-m0", "uint8"), ("rv32ec", "int16")]
)
def test_unrolled_resumes_from_tables(target, dtype):
    matrix, x = random_matrix(67, 101, 0.8), random_input(101, dtype)
    matrix[:, :17], matrix[5] = 0, 3 * matrix[5]
    code = cc.emit(matrix, dtype=dtype, target=target, backend="unrolled", max_flash=7500)
    result = emulate(code, x, offset=1, strict=True)
    assert_product(result.y, matrix, x)
    assert code.nbytes <= 7500 and code.scratch_bytes > 1000 and result.stack_bytes <= code.stack_bytes


def test_only_the_passes_of_the_chosen_kernel_are_shown():
    seen = []
    code = cc.emit(TERNARY, **M0, smallest=True, after_each=lambda name, *_: seen.append(name))
    alone = []
    cc.emit(
        TERNARY, **M0, smallest=True, backend=code.backend, after_each=lambda name, *_: alone.append(name)
    )
    assert seen == alone


def test_auto_counts_the_products_of_a_core_without_a_multiplier():
    matrix, x = random_matrix(24, 24, 1, range(-127, 128)), random_input(24, "int8")
    auto, csr = (cc.emit(matrix, dtype="int8", target="rv32ec", backend=name) for name in ("auto", "csr"))
    assert 3 * emulate(auto, x).cycles < emulate(csr, x).cycles


@pytest.mark.parametrize("value", [-1, 2.5, "24 pages", "0.5", True])
def test_limits_are_whole_numbers(value):
    with pytest.raises(cc.CompileError, match="max_ram must be a whole number"):
        cc.emit(TERNARY, max_ram=value)


@pytest.mark.parametrize("target", CORES)
@pytest.mark.parametrize(("dtype", "batch"), [("int8", 1), ("int32", 2), ("float64", 1)])
@pytest.mark.slow
def test_stack_bytes_bound_what_the_emulator_sees(target, dtype, batch):
    if dtype == "float64" and needs(gcc_for(target)[0]).args[0]:
        pytest.skip("libgcc is not installed")
    matrix, x = random_matrix(13, 21, 0.6, (-1, 1, 1, 11)), random_input((21, batch), dtype)
    for backend in BACKENDS[:5]:
        code = cc.emit(matrix, dtype=dtype, target=target, backend=backend, batch=batch)
        plain, guarded = emulate(code, x[:, 0]), emulate(code, x if batch > 1 else x[:, 0], strict=True)
        assert_product(guarded.y.reshape(13, batch), matrix, x)
        on_stack = code.scratch_bytes * ("is on the stack" in code.header)
        assert max(plain.stack_bytes - on_stack, guarded.stack_bytes) <= code.stack_bytes
        assert code.stack_bytes <= guarded.stack_bytes + 300
        assert f"#define KERNEL_STACK_BYTES {code.stack_bytes} " in code.header


def test_llvm_reports_the_frames_of_other_targets(monkeypatch):
    monkeypatch.setattr("cse_compiler.backends.objects.object_code.has_plain_prologues", lambda target: False)
    code = cc.emit(TERNARY, dtype="int32", target="cortex-m0", backend="loop")
    assert 200 < emulate(code, random_input(40, "int32")).stack_bytes <= ram(code)
    assert code.stack_bytes > 0 and ram(cc.emit(TERNARY, target="x86-64", backend="csr", max_ram=999)) <= 999


def each_row(**steps):
    return {name: np.resize(values, 5) for name, values in steps.items()}


@needs("riscv64-unknown-elf-gcc")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("dtype", "stage"),
    [
        ("int32", OutputStage()),
        ("int16", OutputStage(**each_row(multiplier=[2**31 - 1, 1234567891], shift=[-9, 0, -3]))),
        ("int8", OutputStage(thresholds=np.tile([-99, 0, 99], (5, 1)), **each_row(step=[7, -11]))),
    ],
    ids=["int64", "requantized", "thresholds"],
)
def test_rv32ec_links_with_no_library(tmp_path, backend, dtype, stage):
    matrix, x = random_matrix(5, 7, 0.8, (-9000, -77, -1, 1, 3, 100, 9001)), random_input(7, dtype)
    options = Options(target=find_target("rv32ec"), dtype=dtype, backend=backend, batch=2)
    prepared = Prepared.of(matrix, options, stage)
    fitted(prepared, options, "other").save(tmp_path / "other.o")
    code = fitted(prepared, options, "k")
    code.save(tmp_path / "k.s")
    flags = ["-march=rv32ec", "-mabi=ilp32e", "-nostdlib", "-e", "k", "-Wl,--no-relax"]
    run("riscv64-unknown-elf-gcc", *flags, "k.s", "other.o", "-o", "linked", cwd=tmp_path)
    y = emulate_function((tmp_path / "linked").read_bytes(), "rv32ec", "k", x, (5,), code.out_dtype).y
    assert y.tolist() == staged(stage, matrix @ x.astype(np.int64)).tolist()


def test_csec(tmp_path, monkeypatch):
    def call(*words):
        words = [*words, "m.npy", "--target", "cortex-m4", "--dtype", "int8", "--json"]
        return json.loads(CliRunner().invoke(csec, words, catch_exceptions=False).stdout)

    monkeypatch.chdir(tmp_path)
    np.save("m.npy", TERNARY)
    limits = "--max-flash", "900", "--max-ram", "900"
    sizes, rows = call("compile", "-o", "k.o", *limits), call("bench", *limits)["results"]
    (chosen,) = [row for row in rows if row["note"] == "auto's choice"]
    assert chosen["name"] == sizes["backend"]
    assert chosen["flash_bytes"] == sizes["code_bytes"] + sizes["constant_bytes"] <= 900
    assert chosen["ram_bytes"] == sizes["scratch_bytes"] + sizes["stack_bytes"] <= 900
    assert chosen["cycles"] > chosen["instructions"] > 100
    assert any("least that would" in row["note"] for row in rows)

    def wrong(code, x):
        return replace(result := emulate(code, x), y=result.y + 1)

    monkeypatch.setattr("cse_compiler.emulator.emulate", wrong)
    with pytest.raises(cc.CompileError, match="disagrees"):
        call("bench")
