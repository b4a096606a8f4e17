"""What the paper's ratios would be if its cycles were those of whole programs."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import cse_compiler as cc
from benchmarks.common import publish, table
from benchmarks.paper_gem5 import INT32, matrix_for
from cse_compiler.gem5.experiment import METHODS, System, write_experiment
from cse_compiler.gem5.simulation import simulate

PROGRAMS = Path(__file__).parent / "programs"
COMPARED = "csr", "top-down", "bottom-up"
SIZE, DENSITIES = 100, (0.25, 0.75)
SAMPLE = 1000  # entries that are really drawn and read


def regions(matrix, methods, build, names):
    """The cycles of each region of the program that the command `build` makes of these methods' objects."""
    kernels = {
        name: cc.emit(matrix, name=f"run_{number}", target="gem5", backend=backend, passes=passes, **INT32)
        for number, name in enumerate(methods)
        for backend, passes in [METHODS[name]]
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_experiment(folder, cc.lower(matrix).to_sparse(), kernels, System(), seed=0)
        np.savetxt(folder / "entries.txt", matrix, "%d")
        objects = [f"{code.name}.o" for code in kernels.values()]
        subprocess.run([*build, "-O2", "-I.", *objects, "-o", "harness"], cwd=folder, check=True)
        measured = simulate(Path(os.environ["GEM5"]), folder, names)[1]
    print(measured, flush=True)
    return {name: one.cycles for name, one in measured.items()}


def cold_calls(density):
    methods, build = ["paper-loop", *COMPARED], ["cc", "-static", PROGRAMS / "cold_calls.c"]
    return regions(matrix_for(SIZE, density, 2), methods, build, ["start", *methods])


def set_up():
    build = ["c++", f"-DENTRIES={SAMPLE}", PROGRAMS / "set_up.cpp"]
    return regions(matrix_for(SIZE, 0.5, 2), ["csr"], build, ["start", "draw", "read"])


def gem5_whole(write):
    calls, before = [cold_calls(density) for density in DENSITIES], set_up()
    start, scale = calls[0]["start"], SIZE * SIZE // SAMPLE
    added = {
        "nothing: one cold call": 0,
        "the start of a static C program": start,
        "that, and drawing T with `rand`": start + scale * before["draw"],
        "that start, and reading T as text": start + scale * before["read"],
        "the start of a dynamically linked C++ program": before["start"],
    }

    def ratios(method, fixed):
        return "–".join(f"{(one[method] + fixed) / (one['paper-loop'] + fixed):.2f}" for one in calls)

    rows = [[name, fixed, *(ratios(method, fixed) for method in COMPARED)] for name, fixed in added.items()]
    rows.append(["the paper", None, "slightly above 1", "2.0–4.7", "1.6–2.0"])
    heading = ["counted with the call", "cycles", *(f"`{method}`" for method in COMPARED)]
    publish("paper.md", "gem5-whole", table(heading, rows), write)
