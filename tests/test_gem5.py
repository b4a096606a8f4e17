"""The gem5 folder, its harness and its statistics. Set GEM5 to a gem5 binary to run real simulations."""

import json
import os
import platform
import re
import subprocess

import numpy as np
import pytest
from support import BACKENDS, DTYPES, needs, random_matrix, run

import cse_compiler as cc
from cse_compiler.gem5.simulation import Measurement, read_stats

GEM5 = os.environ.get("GEM5")
native = pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="the harness is x86-64 Linux"
)


@native
@needs("cc", "make")
@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_the_native_harness_tells_right_from_wrong(csec, tmp_path, dtype):
    matrix = random_matrix(12, 14)
    np.save("m.npy", matrix)
    assert csec("gem5", "m.npy", "-o", "run", "--dtype", dtype, "--clock", "2GHz", "--l1", "32k")[0] == 0
    assert run("run/harness-native").count("ok ") == 9
    assert re.search('"2GHz".*"32KiB"', (tmp_path / "run/system.py").read_text(), re.DOTALL)

    matrix[3, 4] += 1
    cc.emit(matrix, "run/run_loop.o", name="run_loop", dtype=dtype, target="gem5")
    run("make", "-B", "-C", "run")
    done = subprocess.run(["run/harness-native"], capture_output=True, text=True, check=False)
    assert (done.returncode, re.findall("WRONG.*", done.stdout)) == (1, ["WRONG loop"])


@native
@needs("cc")
def test_a_saved_graph_is_simulated_as_it_is(csec):
    np.save("m.npy", random_matrix(12, 14))
    adders = json.loads(csec("opt", "m.npy", "--passes", "paper", "-o", "g.cseg", "--json")[1])["adders"]
    of_graph, of_matrix = (
        {
            row["method"]: row["adders"]
            for row in json.loads(csec("gem5", file, "-o", "run", "--json")[1])["methods"]
        }
        for file in ("g.cseg", "m.npy")
    )
    assert of_graph["unrolled"] == of_graph["loop"] == adders != of_matrix["unrolled"]
    assert all(of_graph[method] == of_matrix[method] for method in ("csr", "top-down"))


def region(cycles, instructions):
    return (
        "\n---------- Begin Simulation Statistics ----------\n"
        "simInsts                      999999   # Number of instructions simulated (Count)\n"
        f"system.cpu.numCycles          {cycles}   # Number of cpu cycles simulated (Cycle)\n"
        f"system.cpu.commitStats0.numInsts   {instructions}   # Number of instructions committed (Count)\n"
        "\n---------- End Simulation Statistics   ----------\n"
    )


def test_statistics_reader():
    assert read_stats(region(2**33, 5) + region(7, 3)) == [Measurement(2**33, 5), Measurement(7, 3)]
    for text, message in (region(1, 1)[:-40], "cut short"), (region("nan", 1), "no cycle"):
        with pytest.raises(cc.CompileError, match=message):
            read_stats(text)


# Scalar SSE that the simulations below exercise. gem5 24.0 gets, for one, movq between registers wrong.
SAFE_SSE = re.compile(
    r"(add|sub|mul|cmp\w+|cvtsi2|ucomi)s[sd][lq]?|cvtss2sd|(mov[au]|xor|and|andn|or)p[sd]|movs[sd] .*\(.*"
)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_target_keeps_to_instructions_that_gem5_executes(backend):
    for dtype in "int8", "float32", "float64":
        assembly = cc.emit(
            random_matrix(20, 20, 0.6, (-1, 1, 3)), dtype=dtype, backend=backend, target="gem5"
        ).assembly
        for line in re.findall(r"^\t(\w+)\t(.*%[xyz]mm.*)", assembly, re.MULTILINE):
            assert SAFE_SSE.fullmatch(line[0]) or SAFE_SSE.fullmatch(" ".join(line)), line


@pytest.mark.parametrize(("dtype", "unrolls"), [("int32", True), ("float32", False)])
def test_a_big_matrix_is_unrolled_by_default_where_that_is_quick(csec, monkeypatch, dtype, unrolls):
    monkeypatch.delenv("GEM5", raising=False)
    monkeypatch.setenv("CC", "no-such-compiler")
    np.save("m.npy", random_matrix(150, 150, 0.95, (1, 2)))
    status, out, err = csec("gem5", "m.npy", "-o", "run", "--json", "--dtype", dtype, "--out-dtype", dtype)
    assert status == 0, err
    methods = {row["method"] for row in json.loads(out)["methods"]}
    assert ("unrolled" in methods) == unrolls
    assert "top-down" not in methods


@pytest.mark.skipif(not GEM5, reason="GEM5 does not name a gem5 binary")
@pytest.mark.parametrize(
    ("dtype", "cpu"),
    [*((dtype, "timing") for dtype in DTYPES), ("float32", "o3"), ("int32", "atomic"), ("int8", "minor")],
)
def test_real_gem5(csec, dtype, cpu):
    np.save("m.npy", random_matrix(20, 20, 0.6, (-1, 1, 3)))
    options = "--dtype", dtype, "--cpu", cpu, "--l1", "32KiB", "--l2", "256KiB", "--l1i", "32KiB"
    status, out, err = csec("gem5", "m.npy", "-o", "run", "--gem5", GEM5, "--json", *options)
    assert status == 0, err
    rows = {row["method"]: row for row in json.loads(out)["methods"]}
    assert (
        0 < rows["unrolled"]["instructions"] < rows["csr"]["instructions"] < rows["baseline"]["instructions"]
    )
    assert rows["csr"]["ratio_to_csr"] == 1


@pytest.mark.parametrize(
    "flags",
    [("--l1", "33KiB"), ("--clock", '1GHz"'), ("--cpu", "z80"), ("--methods", "fast"), ("--gem5", "missing")],
)
def test_bad_options_write_nothing(csec, tmp_path, flags):
    np.save("m.npy", np.eye(2))
    assert csec("gem5", "m.npy", "-o", "run", *flags)[0] == 1
    assert not (tmp_path / "run").exists()
