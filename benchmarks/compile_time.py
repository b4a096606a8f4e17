"""Seconds and peak memory of compiling, each case in a fresh process with numba's cache warm."""

import json
import resource
import subprocess
import sys
import time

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


def measure(job, rows, columns, density):
    JOBS[job](common.random_matrix(12, 12, 0.9))  # imports, and numba's cache
    cc.optimize(np.ones((2, 2)), "panels")
    matrix = common.random_matrix(rows, columns, density, np.int8([-1, 1]))
    began = time.perf_counter()
    JOBS[job](matrix)
    print(
        json.dumps([time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000])
    )


def run_apart(tree, *case):
    script = f"from benchmarks.compile_time import measure; measure{case}"
    return json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=tree))


def main():
    options, lines = common.options(__doc__, []), []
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
    text = common.table(["job", "matrix", "seconds", "peak MB", "goal"], lines)
    common.publish("performance.md", "compile-time", f"{common.hardware()}.\n\n{text}", options.write)


if __name__ == "__main__":
    main()
