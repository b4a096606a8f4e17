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


def big_table():
    lines = []
    for given, dtype in BIG_CASES:
        with tempfile.TemporaryDirectory() as folder:
            path = f"{folder}/big.csek"
            seconds, peak, size = run_apart(common.ROOT, given, dtype, path, function="measure_big")
            loading, held, shared = run_apart(common.ROOT, path, function="measure_load")
        met = common.verdict(seconds <= 4 and peak <= 800 and size <= 14 and held <= 40)
        lines.append(
            [
                given,
                dtype,
                f"{seconds:.1f}",
                round(peak),
                f"{size:.1f}",
                f"{loading:.1f}",
                round(held),
                round(shared),
                met,
            ]
        )
    heading = [
        "T",
        "x",
        "seconds",
        "peak MB",
        "file MB",
        "seconds to load",
        "own MB after load",
        "library MB",
        "goals",
    ]
    return (
        "Ternary {}×{}, α = 0.6. Goals: 4 s, 800 MB with T, a 14 MB file, and 40 MB of "
        "the process's own memory above the imports. The first kernel of any size also pages in LLVM's "
        "library, which processes share.".format(*BIG_SHAPE)
        + f"\n\n{common.table(heading, lines)}"
    )


def run_apart(tree, *case, function="measure"):
    script = f"from benchmarks.compile_time import {function}; {function}{case}"
    return json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=tree))


def small_table():
    lines = []
    for job, rows, columns, density, most_seconds, most_memory in CASES:
        seconds, memory = run_apart(common.ROOT, job, rows, columns, density)
        met = seconds <= (most_seconds or np.inf) and memory <= (most_memory or np.inf)
        goal = (
            most_seconds
            and f"{most_seconds} s{f', {most_memory:,} MB' if most_memory else ''} {common.verdict(met)}"
        )
        lines.append([job, f"{rows}×{columns}, α = {density}", f"{seconds:.2f}", round(memory), goal])
    helps = []
    for _ in range(5):
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "cse_compiler", "--help"], check=True, capture_output=True)
        helps.append(time.perf_counter() - began)
    lines.append(
        [
            "`csec --help`",
            None,
            f"{np.median(helps):.2f}",
            None,
            f"0.3 s {common.verdict(np.median(helps) <= 0.3)}",
        ]
    )
    return common.table(["job", "matrix", "seconds", "peak MB", "goal"], lines)


def main():
    parts = {"jobs": small_table, "big": big_table}
    options = common.options(__doc__, parts)
    text = "\n\n".join(parts[part]() for part in options.parts)
    common.publish("performance.md", "compile-time", f"{common.hardware()}.\n\n{text}", options.write)


if __name__ == "__main__":
    main()
