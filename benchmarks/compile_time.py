"""Seconds and peak memory of compiling, each case in a fresh process with numba's cache warm."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import cse_compiler as cc
from benchmarks import common

JOBS = {
    "`compile`": cc.compile,
    "`compile`, batch=64": lambda matrix: cc.compile(matrix, batch=64),
    "`compile`, all values distinct": lambda matrix: cc.compile(
        matrix * np.random.default_rng(0).random(matrix.shape)
    ),
    "lower + `paper` + compress": lambda matrix: cc.compress(cc.optimize(cc.lower(matrix), "paper")),
    "`top-down`": lambda matrix: cc.optimize(matrix, "top-down"),
    "`bottom-up`": lambda matrix: cc.optimize(matrix, "bottom-up"),
}
# job, rows, columns, density, most seconds, most MB
CASES = [
    ("`compile`", 1000, 1000, 0.25, 3, 500),
    ("`compile`", 3162, 3162, 0.25, None, None),
    ("`compile`", 1000, 1000, 0.75, 5, None),
    ("`compile`, all values distinct", 1000, 1000, 1, 5, None),
    ("`compile`, batch=64", 1000, 1000, 0.25, 5, None),
    ("`compile`, batch=64", 3162, 3162, 0.25, None, None),
    ("`compile`, batch=64", 1000, 1000, 0.75, 5, None),
    ("lower + `paper` + compress", 1000, 1000, 0.25, 3, None),
    ("lower + `paper` + compress", 2048, 4096, 0.75, 90, 4000),
    ("`top-down`", 100, 100, 0.75, 0.2, None),
    ("`bottom-up`", 100, 100, 0.75, 0.2, None),
    ("`top-down`", 1000, 1000, 0.25, 5, None),
]
BIG_SHAPE = 4096, 11008
BIG_CASES = [
    ("int8", "int8"),
    ("int8", "float32"),
    ("int64", "int8"),
    ("float32", "float32"),
    ("scaled float32", "float32"),
]


def measure(job, rows, columns, density):
    JOBS[job](common.random_matrix(12, 12, 0.9))  # imports, and numba's cache
    cc.optimize(np.ones((2, 2)), "panels")
    matrix = common.random_matrix(rows, columns, density, np.int8([-1, 1]))
    began = time.perf_counter()
    JOBS[job](matrix)
    print(
        json.dumps([time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000])
    )


def measure_big(given, dtype, path):
    """The peak includes T."""
    random = np.random.default_rng(0)
    matrix = np.empty(BIG_SHAPE, "float32" if given == "scaled float32" else given)
    for row in matrix:
        row[:] = random.choice([-1, 0, 0, 1, -1, 1, 0, 0, -1, 1], len(row))
        if given == "scaled float32":
            row *= random.uniform(0.01, 1)
    compile_ = cc.compile  # imports
    began = time.perf_counter()
    kernel = compile_(matrix, dtype)
    seconds, peak = time.perf_counter() - began, _megabytes("VmHWM")
    kernel.save(path)
    print(json.dumps([seconds, peak, Path(path).stat().st_size / 1e6]))


def measure_load(path):
    load = cc.load  # imports
    before, began = {field: _megabytes(field) for field in ("RssAnon", "RssFile")}, time.perf_counter()
    kernel = load(path)
    seconds = time.perf_counter() - began
    kernel(np.ones(kernel.shape[1], kernel.dtype))
    print(json.dumps([seconds, *(_megabytes(field) - size for field, size in before.items())]))


def _megabytes(field):
    return int(Path("/proc/self/status").read_text().partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def big_text():
    figures = []
    for given, dtype in BIG_CASES:
        with tempfile.TemporaryDirectory() as folder:
            path = f"{folder}/big.csek"
            seconds, peak, size = run_apart(common.ROOT, given, dtype, path, function="measure_big")
            loading, held, shared = run_apart(common.ROOT, path, function="measure_load")
        figures.append((seconds, peak, size, loading, held, shared))
        common.goal(
            f"T of {given}, x of {dtype}: {seconds:.1f} s, {peak:.0f} MB, a file of {size:.1f} MB and "
            f"{held:.0f} MB after loading, for 4, 800, 14 and 40",
            seconds <= 4 and peak <= 800 and size <= 14 and held <= 40,
        )
    each = zip(zip(*figures, strict=True), (1, 0, 1, 1, 0, 0), strict=True)
    return (
        "A ternary {}×{} matrix with α = 0.6 compiles in {} s and {} MB, with T in any of four types.\n"
        "Its file takes {} MB and loads in {} s. The process then holds {} MB more, "
        "and {} MB of LLVM's library."
    ).format(*BIG_SHAPE, *(common.span(values, f"{{:.{digits}f}}".format) for values, digits in each))


def run_apart(tree, *case, function="measure"):
    script = f"from benchmarks.compile_time import {function}; {function}{case}"
    return json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=tree))


def small_table():
    lines = []
    for job, rows, columns, density, most_seconds, most_memory in CASES:
        seconds, memory = run_apart(common.ROOT, job, rows, columns, density)
        lines.append([job, f"{rows}×{columns}, α = {density}", f"{seconds:.2f}", round(memory)])
        if most_seconds:
            is_met = seconds <= most_seconds and memory <= (most_memory or np.inf)
            common.goal(
                f"{lines[-1]} for {most_seconds} s" + f", {most_memory} MB" * bool(most_memory), is_met
            )
    helps = []
    for _ in range(5):
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "cse_compiler", "--help"], check=True, capture_output=True)
        helps.append(time.perf_counter() - began)
    common.goal(f"`csec --help`: {np.median(helps):.2f} s for 0.3 s", np.median(helps) <= 0.3)
    return common.table(["job", "matrix", "seconds", "peak MB"], lines)


def main():
    parts = {"jobs": small_table, "big": big_text}
    options = common.options(__doc__, parts)
    text = "\n\n".join(parts[part]() for part in options.parts)
    common.publish("performance.md", "compile-time", f"{common.hardware()}.\n\n{text}", options.write)


if __name__ == "__main__":
    main()
