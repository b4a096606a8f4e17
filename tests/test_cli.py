"""The verbs of csec, as a user types them."""

import gc
import json
import os
import sys

import numpy as np
import pytest
import safetensors.numpy
from support import SAMPLES, random_matrix, run

import cse_compiler as cc
from cse_compiler.readers.file import File

MATRIX = SAMPLES / "matrix.csv"


def facts(result):
    assert result[0] == 0, result[2]
    return json.loads(result[1])


def test_run_save_and_run_again(csec, tmp_path):
    (tmp_path / "x.txt").write_text("0 1 2 3 4 5\n")
    expected = (cc.load_matrix(MATRIX) @ np.arange(6)).tolist()
    assert csec("run", MATRIX, "x.txt", "--dtype", "int8", "--save", "k.csek")[1].split() == list(
        map(str, expected)
    )
    assert (
        facts(csec("run", "k.csek", "x.txt", "--json", "-o", "y.npy"))["y"]
        == expected
        == np.load("y.npy").tolist()
    )
    assert facts(csec("run", MATRIX, "--batch", 5, "--passes", "best", "--json"))["checked"]
    assert "does not apply" in csec("run", "k.csek", "--backend", "csr")[2]


def test_a_pipe_is_read_once_and_let_go_before_the_compile(csec, monkeypatch):
    reading, writing = os.pipe()
    os.write(writing, MATRIX.read_bytes())
    os.close(writing)
    path, compile_ = f"/dev/fd/{reading}", cc.compile

    def watched(matrix, **words):
        gc.collect()
        assert not [one for one in gc.get_objects() if type(one) is File and str(one.path) == path]
        return compile_(matrix, **words)

    monkeypatch.setattr(cc, "compile", watched)
    result = csec("run", path, "--json")
    os.close(reading)
    assert facts(result)["shape"] == list(cc.load_matrix(MATRIX).shape)


def test_graphs_and_arrays_go_from_verb_to_verb(csec):
    optimized = facts(
        csec("opt", MATRIX, "--passes", "top-down,refine", "--verify", "-o", "g.cseg", "--json")
    )
    assert [step["pass"] for step in optimized["steps"]] == ["input", "top-down", "refine"]
    assert optimized["adders"] < optimized["steps"][0]["adders"]
    assert facts(csec("compress", "g.cseg", "-o", "c.npz", "--json"))["nested"]
    assert facts(csec("run", "c.npz", "--backend", "loop", "--json"))["adders"] == optimized["adders"]
    assert cc.Graph.from_text(csec("opt", "c.npz", "-o", "-")[1]).equivalent_to(cc.load_matrix(MATRIX))


@pytest.mark.parametrize(("name", "start"), [("k.o", b"\x7fELF"), ("k.ll", b"; ModuleID"), ("k.s", b"\t.")])
def test_compile(csec, tmp_path, name, start):
    sizes = facts(
        csec(
            "compile",
            MATRIX,
            "-o",
            name,
            "--name",
            "layer1",
            "--target",
            "gem5",
            "--backend",
            "loop",
            "--json",
        )
    )
    assert (tmp_path / name).read_bytes().startswith(start)
    header = (tmp_path / "k.h").read_text()
    assert "void layer1(const float *x, float *y);" in header
    assert f"#define LAYER1_SCRATCH_BYTES {sizes['scratch_bytes']}\n" in header


def test_models_are_listed_and_compiled_whole(csec, tmp_path):
    tensors = {
        "*/ a\x1b[2J\n#error": np.eye(2),
        "../up": np.eye(3),
        "UP": np.ones((1, 2)),
        "bias": np.ones(2),
    }
    safetensors.numpy.save_file(tensors, "m.safetensors")
    assert "\x1b" not in csec("tensors", "m.safetensors")[1]
    listed = {row["name"]: row for row in facts(csec("tensors", "m.safetensors", "--json"))["tensors"]}
    assert (listed["UP"]["shape"], listed["UP"]["density"], listed["UP"]["distinct_values"]) == ([1, 2], 1, 1)
    status, _, err = csec("compile", "m.safetensors", "--all", "-o", "out")
    assert status == 0
    assert "skipped 'bias'" in err
    assert sorted(path.name for path in (tmp_path / "out").glob("*.h")) == ["UP_2.h", "a_2J_error.h", "up.h"]


@pytest.mark.parametrize("name", ["q.npy", "q.csv", "q.npz", "q.mtx"])
def test_the_hint_leads_to_quantize(csec, name):
    np.save("m.npy", matrix := np.random.default_rng(0).standard_normal((30, 30)).astype(np.float32))
    assert "csec quantize" in csec("opt", "m.npy")[2]
    error = facts(csec("quantize", "m.npy", "--density", 0.5, "--levels", 4, "-o", name, "--json"))[
        "relative_error"
    ]
    assert error == pytest.approx(np.linalg.norm(matrix - cc.load_matrix(name)) / np.linalg.norm(matrix))
    assert csec("opt", name)[2] == ""


def test_bench(csec):
    np.save("m.npy", random_matrix(20, 20))
    rows = {row["name"]: row for row in facts(csec("bench", "m.npy", "--json"))["results"]}
    assert {"numpy", "scipy", "table", "loop", "csr"} <= set(rows)
    assert all((row["calls_to_repay"] is not None) == (row["speedup"] > 1) for row in rows.values())


@pytest.mark.parametrize(
    "arguments",
    [
        ("run", "missing.csv"),
        ("run", "."),
        ("run", MATRIX, MATRIX),
        ("run", MATRIX, "--target", "rv32imc"),
        ("opt", MATRIX, "--passes", "nope"),
        ("opt", MATRIX, "-o", "no/such/folder"),
        ("compile", MATRIX),
        ("compile", MATRIX, "-o", "k.exe"),
        ("compile", MATRIX, "-o", "k.o", "--name", "a b"),
        ("show", MATRIX, "--rows", "99"),
        ("show", MATRIX, "-o", "g.pdf"),
        ("quantize", MATRIX, "--density", "7"),
        ("frobnicate",),
    ],
)
def test_errors_are_one_line_and_write_nothing(csec, tmp_path, arguments):
    status, out, err = csec(*arguments)
    assert status != 0
    assert (out, err.count("\n"), list(tmp_path.iterdir())) == ("", 1, [])
    assert err.startswith("csec: error: ")


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (("opt", SAMPLES / "kernel-v1.csek"), "`csec run`"),
        (("run", MATRIX, "rows.npy"), "each vector in a column"),
        (("run", MATRIX, "--target", "rv32imc"), "--target host"),
        (("run", "huge.npy", "--dtype", "int32"), "--dtype float64, or --out-dtype int32"),
    ],
)
def test_advice_is_for_the_command_line(csec, arguments, advice):
    np.save("rows.npy", np.ones((3, 6)))
    np.save("huge.npy", [[2**40, 2**40]])
    assert advice in csec(*arguments)[2]


def test_a_break_even_density_is_never_negative(csec):
    np.save("m.npy", random_matrix(200, 20))
    assert facts(csec("compress", "m.npy", "--json"))["break_even_density"] == 0


def test_help_imports_nothing_heavy():
    script = "import sys, cse_compiler.cli; print({'numpy', 'networkx', 'llvmlite'} & set(sys.modules))"
    assert run(sys.executable, "-c", script) == "set()\n"
