"""The paper's cycle counts, through `csec gem5`."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cse_compiler as cc
from benchmarks import common
from benchmarks.common import DENSITIES, publish, random_matrix, table

INT32 = {"dtype": "int32", "out_dtype": "int32"}
SMALL_CACHES = ("--l1", "32KiB", "--l1i", "32KiB", "--l2", "256KiB")


def matrix_for(size, density, levels):
    return random_matrix(size, size, density, range(1, levels + 1))


def simulate(size, density, levels, methods, *flags):
    """gem5's version, and the cycles of each method."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "matrix.npy"), matrix_for(size, density, levels))
        flags = flags if "--dtype" in flags else (*flags, "--dtype", "int32", "--out-dtype", "int32")
        command = [
            sys.executable,
            "-m",
            "cse_compiler",
            "gem5",
            path,
            "-o",
            folder,
            "--methods",
            ",".join(methods),
            "--json",
        ]
        report = json.loads(subprocess.check_output([*command, *flags]))
    cycles = {row["method"]: row["cycles"] for row in report["methods"]}
    print(size, density, levels, flags, cycles, flush=True)
    return report["gem5"], cycles


def simulate_all(runs):
    """Simulated cycles do not depend on the host's load, so the runs share its cores."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        versions, cycles = zip(*pool.map(lambda run: simulate(*run), runs), strict=True)
    return f"gem5 {versions[0]}.\n\n", cycles


def cell(cycles, method, yardstick="csr"):
    return f"{cycles[method]:,} ({cycles[method] / cycles[yardstick]:.2f})" if method in cycles else None


def gem5_small(write):
    methods = "baseline", "csr", "top-down", "bottom-up", "paper-loop", "loop", "table", "unrolled"
    floats = [method for method in methods if method not in ("top-down", "bottom-up")]
    version, found = simulate_all(
        [*((100, density, 2, methods) for density in DENSITIES), (100, 0.5, 2, floats, "--dtype", "float32")]
    )
    heading = ["method", *(f"α = {density}" for density in DENSITIES), "float32, α = 0.5"]
    rows = [[f"`{method}`", *(cell(cycles, method) for cycles in found)] for method in methods]
    publish("paper.md", "gem5-small", version + table(heading, rows), write)


def gem5_large(write):
    methods, densities, all_levels = ("baseline", "csr", "paper-loop", "loop"), (0.1, 0.2, 0.3), (2, 4, 8)
    grid = list(itertools.product(all_levels, densities))
    # The baseline is by far the longest to simulate, and does not depend on U.
    version, found = simulate_all(
        [(1000, density, levels, methods[levels > 2 :]) for levels, density in grid]
    )
    by_case = dict(zip(grid, found, strict=True))
    rows = [[*case, *(cell(cycles, method) for method in methods)] for case, cycles in by_case.items()]
    heading = ["U", "α", *(f"`{method}`" for method in methods)]
    publish("paper.md", "gem5-large", version + table(heading, rows), write)
    _fastest(by_case[2, 0.3], write)

    figure = Figure(figsize=(9, 3.2))
    for axes, levels in zip(figure.subplots(1, 3, sharey=True), all_levels, strict=True):
        for method in methods[1:]:
            axes.plot(
                densities,
                [by_case[levels, density][method] / 1e6 for density in densities],
                marker="o",
                label=method,
            )
        axes.set(title=f"U = {levels}", xlabel="α", xticks=densities)
    figure.axes[0].set(ylabel="million cycles", ylim=(0, None))
    figure.axes[0].legend()
    common.save_plot(figure, "gem5.png", write)


def _fastest(known, write):
    """At U = 2 and α = 0.3, where the `known` cycles need not be simulated again."""
    methods, matrix = ("csr", "loop", "table", "unrolled"), matrix_for(1000, 0.3, 2)
    _, (more, small) = simulate_all([(1000, 0.3, 2, methods[2:]), (1000, 0.3, 2, methods, *SMALL_CACHES)])
    large = known | more
    sizes = {method: cc.emit(matrix, target="gem5", backend=method, **INT32).nbytes for method in methods}
    rows = [[f"`{name}`", cell(large, name), cell(small, name), sizes[name]] for name in methods]
    text = table(["method", "the paper's caches", "32 KiB and 256 KiB", "bytes"], rows)

    smallest = cc.emit(matrix, target="gem5", smallest=True, **INT32)
    judged = [
        ("the paper's loop, in cycles of `csr`", large["paper-loop"] / large["csr"], 0.8),
        ("`loop`, in cycles of `csr`", large["loop"] / large["csr"], 0.5),
        ("the fastest kernel, in cycles of `csr`", min(large.values()) / large["csr"], 0.22),
        ("the same with the small caches", min(small.values()) / small["csr"], 0.45),
        (
            f"the smallest kernel (`{smallest.backend}`, {smallest.nbytes:,} bytes), in bytes of CSR "
            "with 8-bit values and 16-bit indices",
            smallest.nbytes / (3 * np.count_nonzero(matrix) + 4 * len(matrix)),
            0.5,
        ),
    ]
    for name, ratio, most in judged:
        common.goal(f"{name}: {ratio:.2f} for {most}", ratio <= most)
    name, ratio, _ = judged[-1]
    publish("paper.md", "gem5-fastest", f"{text}\n\nThe size of {name}, is {ratio:.2f}.", write)
