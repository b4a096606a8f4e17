"""The registry of microkernels, and that what a kernel reports is what it runs."""

import ast
import pickle
import re
import warnings
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    BACKENDS,
    CORES,
    ROOT,
    RUNNABLE,
    assert_product,
    kernels_of,
    matrices,
    random_input,
    random_matrix,
)

import cse_compiler as cc
from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.microkernels import MICROKERNELS
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.targets import NAMED, find_target
from cse_compiler.compiler import lowering
from cse_compiler.emulator import emulate

TERNARY, DENSE = random_matrix(37, 70, 0.6), random_matrix(9, 40, 1, range(-100, 100))
DEPTHWISE = np.hstack([np.diag(tap) for tap in random_matrix(9, 8, 1, range(1, 50))])
# For each microkernel that a default would not reach: a matrix and the options that do.
NEEDS = {
    "table/permute": (TERNARY, {"target": "x86-64-v3", "dtype": "float32"}),
    "table/permute-batch": (TERNARY, {"target": "x86-64-v3", "dtype": "float32", "batch": 8}),
    "table/digits": (TERNARY, {"target": "x86-64-v3"}),
    "table/tbl": (TERNARY, {"target": "aarch64"}),
    "table/bytes": (TERNARY, {"target": "x86-64-v3"}),
    "table/scalar": (TERNARY, {"target": "cortex-m0"}),
    "loop/bytes": (TERNARY, {"batch": 32}),
    "loop/compact": (TERNARY, {"target": "rv32ec"}),
    "unrolled/encoded": (TERNARY, {"target": "rv32imc"}),
    "unrolled/mixed": (TERNARY, {"target": "cortex-m4", "max_flash": 3000}),
    "dense/popcount": (TERNARY, {"input_range": (-1, 1)}),
    "dense/gemm": (DENSE, {"dtype": "float32"}),
    "dense/across-batch": (DENSE, {"batch": 16}),
    "dense/smlad": (DENSE, {"target": "cortex-m4"}),
    "dense/overlaid": (DENSE, {"target": "cortex-m4"}),
    "dense/paired": (TERNARY, {"target": "cortex-m0"}),
    "dense/multiply": (DENSE, {"target": "rv32imc"}),
    "dense/triangular": (DENSE, {"target": "rv32ec"}),
    "dense/diagonals": (DEPTHWISE, {}),
    "csr/gaps": (TERNARY, {"target": "cortex-m0"}),
}


def assert_given_back_builds_the_same(matrix, **options):
    seen = []
    with warnings.catch_warnings(action="ignore"):
        code = cc.emit(matrix, **options, after_each=lambda *step: seen.append(step))
        again = cc.emit(matrix, **options | {"passes": code.passes, "backend": code.backend})
    assert (again.object, again.microkernel, again.passes) == (code.object, code.microkernel, code.passes)
    assert (",".join(name for name, *_ in seen) or "none") == code.passes
    assert str(seen[-1][1] if seen else cc.lower(matrix)) == str(code.graph)
    assert code.graph.equivalent_to(matrix)
    return code


@pytest.mark.parametrize("name", [name for name, one in MICROKERNELS.items() if not one.runs_whole_layers])
def test_each_microkernel_runs_by_its_name(name):
    """The others are for the layers of a network; see test_strips.py and test_planes.py."""
    matrix, options = NEEDS.get(name, (TERNARY[:12, :20], {}))
    options = {"dtype": "int8", "backend": name} | options
    if name == "dense/popcount" and "avx512vpopcntdq" not in find_target("host").features:
        pytest.skip("this CPU cannot count bits in vectors")
    code = cc.emit(matrix, **options)
    assert (code.microkernel, code.backend) == (name, name.partition("/")[0])
    assert f"microkernel {name}: " in code.explain()
    x = random_input(matrix.shape[1], code.dtype)
    x = np.sign(x) if code.input_range else x
    if code.target in CORES:
        assert_product(emulate(code, x).y, matrix, x)
    elif code.target in RUNNABLE:
        assert_product(cc.compile(matrix, **options)(x), matrix, x)


@pytest.mark.slow
@pytest.mark.parametrize("target", RUNNABLE[:3])
@settings(max_examples=settings().max_examples // 4)
@given(matrix=matrices(most=40), dtype=st.sampled_from(["float32", "int8"]), batch=st.sampled_from([1, 7]))
def test_so_does_each_that_would_not_be_chosen(target, matrix, dtype, batch):
    dtype = "float64" if matrix.dtype.kind == "f" else dtype
    x = random_input((matrix.shape[1], batch), dtype)
    for kernel in kernels_of("auto", matrix, dtype, target=target, batch=batch):
        assert_product(kernel(x), matrix, x)


def test_a_microkernel_that_cannot_run_the_job_says_so():
    with pytest.raises(cc.CompileError, match=r"'dense/smlad' cannot run this.*backend='dense'"):
        cc.compile(TERNARY, backend="dense/smlad")
    with pytest.raises(cc.CompileError, match=r"dense/gem\b.*dense/gemm"):
        cc.compile(TERNARY, backend="dense/gem")


def test_a_new_microkernel_is_one_entry_in_the_registry(monkeypatch):
    def candidates(profile, job):
        def emit():
            program = Program(profile.form, job)
            with program.main.loop(0, profile.rows) as row:
                program.main.store(row, program.main.read_x(row))
            return program.finish()

        if np.array_equal(profile.dense(np.int64), np.eye(profile.rows)):
            yield Candidate(cycles=1, emit=emit)

    monkeypatch.setitem(MICROKERNELS, "dense/copy", Microkernel("dense/copy", "y is x", candidates, True))
    kernel, x = cc.compile(np.eye(5, dtype=int), "int8"), random_input((5, 3), "int8")
    assert kernel.microkernel == "dense/copy" and np.array_equal(kernel(x), x)
    assert cc.compile(TERNARY, "int8").microkernel != "dense/copy"


def test_a_new_core_is_one_row_in_the_table(monkeypatch):
    row = replace(NAMED["cortex-m0"], name="m3", triple="thumbv7m-none-unknown-eabi", cpu="cortex-m3")
    monkeypatch.setitem(NAMED, "m3", row)
    code, x = cc.emit(DENSE, dtype="int8", target="m3", backend="dense"), random_input(40, "int8")
    assert code.microkernel == "dense/multiply" and "mla" in code.assembly
    assert_product(emulate(code, x, offset=1, strict=True).y, DENSE, x)


@pytest.mark.parametrize("target", ["host", "x86-64-v3"])
def test_byte_tables_are_the_result_of_their_pass(target):
    matrix = random_matrix(600, 640, 0.7)
    code = cc.emit(matrix, dtype="int8", input_range=(-8, 7), backend="table", target=target)
    options = {"dtype": "int8", "input_range": (-8, 7), "target": target}
    assert cc.emit(matrix, **options, passes=code.passes, backend="table").object == code.object
    if find_target(target).has_avx2:
        assert code.microkernel == "table/bytes"
        narrower = cc.emit(
            matrix, **options, passes="group-columns{width=1,fixed=true}", backend="table/bytes"
        )
        assert narrower.constant_bytes > 1.5 * code.constant_bytes


@pytest.mark.parametrize("dead", [[], [0, 9, 9, 40, 70]])
def test_byte_tables_run_even_groups_that_are_written_out(dead):
    matrix = np.insert(TERNARY, dead, 0, axis=1)
    options = {"dtype": "int8", "target": "x86-64-v3", "backend": "table/bytes"}
    graph = cc.optimize(matrix, "group-columns{entries=16}")
    assert cc.emit(graph, **options).passes == "none"
    if "x86-64-v3" in RUNNABLE:
        x = random_input((matrix.shape[1], 19), "int8")
        assert_product(pickle.loads(pickle.dumps(cc.compile(graph, **options)))(x), matrix, x)


def test_byte_tables_group_anew_where_the_groups_are_uneven():
    matrix = np.hstack([np.abs(TERNARY[:, :60]), TERNARY[:, 60:]])  # columns of one value go four to a table
    graph = cc.optimize(matrix, "group-columns{entries=16}")
    assert "fixed=true" in cc.emit(graph, dtype="int8", target="x86-64-v3", backend="table/bytes").passes


def test_tables_in_front_of_unrolled_code_are_in_the_graph():
    options = {"dtype": "int8", "target": "rv32ec", "backend": "unrolled", "max_flash": 7500}
    code = assert_given_back_builds_the_same(random_matrix(67, 101, 0.8), **options)
    edges = code.graph.nx.edges(data="table")
    assert code.microkernel == "unrolled/mixed" and "columns=" in code.passes
    assert {table is None for *_, table in edges} == {True, False}


def test_unrolled_code_that_does_not_fit_gets_a_fast_loop_in_front():
    matrix, x = random_matrix(28, 100, 1, range(-127, 128)), random_input(100, "int8")
    emit = partial(cc.emit, matrix, dtype="int8", target="cortex-m4", max_flash=7000)
    mixed, loop = (emulate(emit(backend=name), x).cycles for name in ("unrolled", "dense"))
    assert mixed < 1.2 * loop
    assert emit(backend="unrolled", max_flash=70_000).microkernel == "unrolled/encoded"


def test_the_default_budget_is_given_back_too():
    matrix, options = random_matrix(48, 64, 0.9), {"dtype": "int8", "target": "cortex-m0"}
    code = assert_given_back_builds_the_same(matrix, **options)
    assert code.passes.endswith("default-budget")
    unbounded = cc.emit(matrix, **options, passes="none", backend="unrolled")
    assert code.nbytes <= matrix.size + 2000 < unbounded.nbytes


@pytest.mark.parametrize("target", [*CORES, "host"])
@settings(max_examples=settings().max_examples // 4)
@given(
    matrix=matrices(most=24),
    backend=st.sampled_from(["auto"] * 6 + BACKENDS),
    passes=st.sampled_from([None, None, "top-down", "group-columns"]),
    limits=st.sampled_from([{}, {"max_flash": 20_000, "max_ram": 9000}]),
)
def test_passes_and_backend_given_back_build_the_same_bytes(target, matrix, backend, passes, limits):
    dtype = "float64" if matrix.dtype.kind == "f" else "int8"
    limits = limits if target in CORES and dtype == "int8" else {}
    assert_given_back_builds_the_same(
        matrix, dtype=dtype, target=target, backend=backend, passes=passes, **limits
    )


@pytest.mark.parametrize("dtype", ["int8", "float32"])
def test_so_do_those_of_a_big_matrix(monkeypatch, dtype):
    monkeypatch.setattr(lowering, "BIG_ENTRIES", 1)
    matrix = TERNARY * np.arange(2, 39)[:, None]
    for backend in "auto", "table", "dense", "loop", "csr":
        assert_given_back_builds_the_same(matrix, dtype=dtype, backend=backend)


def test_the_smallest_is_no_bigger_than_that_of_any_backend():
    emit = partial(cc.emit, TERNARY[:12, :30], dtype="int8", target="cortex-m0", smallest=True)
    auto, *others = (emit(backend=name) for name in ("auto", "dense", "csr", "table", "loop", "unrolled"))
    assert auto.nbytes + auto.scratch_bytes == min(one.nbytes + one.scratch_bytes for one in others)
    assert auto.nbytes < emit(smallest=False).nbytes


def test_a_saved_kernel_keeps_its_microkernel():
    kernel = cc.compile(TERNARY, "int8", backend="dense/along-rows")
    again = pickle.loads(pickle.dumps(kernel))
    assert (again.microkernel, again.llvm_ir) == ("dense/along-rows", kernel.llvm_ir)


def test_each_name_of_a_type_has_one_meaning():
    folders = ROOT / "cse_compiler", ROOT / "backends", ROOT / "passes"
    paths = {path.resolve() for folder in folders for path in folder.rglob("*.py")}
    nodes = [node for path in paths for node in ast.parse(path.read_text()).body]
    aliases = [ast.unparse(node.targets[0]) for node in nodes if isinstance(node, ast.Assign)]
    classes = [node.name for node in nodes if isinstance(node, ast.ClassDef)]
    names = Counter(name for name in classes + aliases if re.fullmatch(r"([A-Z][a-z]+)+", name))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
