"""`auto` beside OpenBLAS, SciPy, MKL, LIBXSMM and ONNX Runtime."""

import itertools
import os
import pickle
import statistics
import subprocess
import sys
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import cse_compiler as cc
from benchmarks import common, gains, peers
from benchmarks.common import DATA, DENSITIES, geometric_mean, random_matrix, symmetric
from benchmarks.race import Result, absent, race, summary
from cse_compiler.backends.targets import find_target
from cse_compiler.base.timing import time_in_turn

PYTHON = list(peers.PYTHON_PEERS)


def square(density, values=(-1, 1)):
    return random_matrix(1000, 1000, density, values)


class Case(NamedTuple):
    row: str  # in the docs, where several cases may share one
    goal: float | None
    result: Result
    member: str = ""  # which of those it is
    mean_goal: float | None = None  # for their geometric mean

    @property
    def name(self):
        return f"{self.row}: {self.member}" if self.member else self.row


def vector(race=race):
    yield Case("one vector, α = 0.1", 1.5, race(square(0.1)))
    for density in DENSITIES:
        yield Case("one vector, α = 0.25 to 0.75", 3.5, race(square(density)), f"α = {density}")
    yield Case("one vector, 2048×4096, α = 0.25", 4, race(random_matrix(2048, 4096, 0.25)))
    scales = np.random.default_rng(1).uniform(0.01, 1, 1000).astype(np.float32)
    for side, goal, own in ("rows", 3, scales[:, None]), ("columns", None, scales):
        yield Case("one vector, scaled rows or columns", goal, race(np.float32(square(0.5) * own)), side)
    for levels, goal in (4, 2), (8, 1.3), (16, None):
        yield Case(f"one vector, U = {levels}", goal, race(square(0.5, symmetric(levels))))
    yield Case("one float64 vector", None, race(square(0.5), "float64"))
    for dtype in "int8", "uint8":
        yield Case("one int8 or uint8 vector", 3, race(square(0.5), dtype), dtype)


def batch(race=race):
    yield Case("B = 64, α = 0.25", 3, race(square(0.25), batch=64))
    for density in 0.4, 0.5, 0.6, 0.75:
        yield Case("B = 64, α = 0.4 to 0.75", 3, race(square(density), batch=64), f"α = {density}")
    transposed = race(square(0.25), batch=64, against=PYTHON, transposed=True)
    yield Case("B = 64, α = 0.25, X transposed †", None, transposed)
    for density in DENSITIES:
        result = race(random_matrix(100, 100, density), batch=64)
        yield Case("B = 64, 100×100, α = 0.25 to 0.75", None, result, f"α = {density}", mean_goal=1.5)


def layers(race=race):
    for name, matrix in common.trained_layers().items():
        yield Case("six trained ternary layers, one vector", None, race(matrix), name)
        yield Case("six trained ternary layers, B = 64", None, race(matrix, batch=64), name, mean_goal=3)


def pyfr(race=race):
    for path in sorted(DATA.glob("pyfr/*-sp.mtx")):
        result = race(cc.load_matrix(path), "float64", 4800)
        yield Case("five PyFR operators, float64, B = 4800", 1, result, path.stem[:-3], mean_goal=1)


def any_matrix(race=race):
    random = np.random.default_rng(2)
    distinct, eight_bit = random.standard_normal((1000, 1000)), random.integers(-128, 128, (1000, 1000))
    cases = {
        "distinct floats": distinct,
        "distinct floats, 7×5": distinct[:7, :5],
        "distinct floats, α = 0.002": square(0.002) * distinct,
        "8-bit weights, α = 1": eight_bit,
    }
    for (name, matrix), count in itertools.product(cases.items(), (1, 64)):
        yield Case(f"{name}, B = 1 and 64 †", 0.9, race(matrix, "float32", count, PYTHON), f"B = {count}")
    yield Case("8-bit weights, α = 1, one int8 vector", None, race(eight_bit, "int8"))


def thin(race=race):
    """All values distinct, with few rows or few columns."""
    for shape, count in itertools.product([(20, 5000), (3, 5000), (5000, 3), (5000, 20)], (1, 8, 64)):
        result = race(np.random.default_rng(4).standard_normal(shape), "float32", count, PYTHON)
        yield Case("distinct floats, 3 or 20 by 5000, B = 1 to 64 †", 1, result, f"{shape}, B = {count}")


def avx2():
    """In a process of its own, since libraries pick their kernels as they load."""
    if find_target("x86-64-v3").missing_here():
        return
    held = {"OPENBLAS_CORETYPE": "Haswell", "MKL_ENABLE_INSTRUCTIONS": "AVX2"}
    script = (
        "import pickle, sys; from benchmarks import speed; pickle.dump(speed.avx2_cases(), sys.stdout.buffer)"
    )
    yield from pickle.loads(
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | held, cwd=common.ROOT)
    )


def avx2_cases():
    with threadpool_limits(1):
        floats = {density: race(square(density), target="x86-64-v3") for density in DENSITIES}
        integers = race(square(0.5), "int8", target="x86-64-v3")
    held = {name: time for name, time in integers.others.items() if name != "ONNX Runtime"}
    best = min(held, key=held.get)
    return [
        *(Case("AVX2: one vector, α = 0.25 to 0.75", 1.5, one, f"α = {at}") for at, one in floats.items()),
        Case("AVX2: one int8 vector", None, Result(integers.gains, integers.ours, best, held[best])),
        Case("AVX2: one int8 vector, against a peer with AVX-512", 1.5, integers),
    ]


def ourselves():
    def versus(name, ours, theirs, x):
        if not np.allclose(ours @ x, theirs @ x, atol=1e-2):
            raise SystemExit(f"the results differ from those of {name}")
        seconds = time_in_turn({"ours": (ours, x), name: (theirs.__matmul__, x)}, rounds=41)
        return Result(gains.of_kernel(ours), seconds["ours"], name, seconds[name])

    random = np.random.default_rng(3)
    big, x = random_matrix(2048, 4096, 0.25), peers.aligned(random.standard_normal((4096, 64), np.float32))
    yield Case(
        "two threads, 2048×4096, B = 64",
        1.7,
        versus("one thread", cc.compile(big, batch=64, threads=2), cc.compile(big, batch=64), x),
    )
    tiny = random.standard_normal((4, 4), np.float32)
    yield Case("a call on a 4×4 matrix", 1, versus("`T @ x`", cc.compile(tiny), tiny, tiny[0].copy()))
    for count in 1, 64:
        ours = cc.compile(square(0.5), batch=count)
        plain = cc.compile(square(0.5), passes="none", backend=ours.backend, batch=count)
        yield Case(
            f"what sharing sums gains, B = {count}",
            None,
            versus('`passes="none"`', ours, plain, peers.aligned(x[:1000, :count])),
        )


PARTS = {part.__name__: part for part in (vector, batch, layers, pyfr, any_matrix, thin, avx2, ourselves)}


def judge(row, cases):
    """By each case's median run."""
    runs = defaultdict(list)
    for case in cases:
        runs[case.name, case.goal].append(case.result.ratio)
    medians = {key: statistics.median(ratios) for key, ratios in runs.items()}
    for (name, least), ratio in medians.items():
        if least:
            common.goal(f"{name}: {ratio:.2f}× for {least}×", ratio >= least)
    if least := cases[0].mean_goal:
        mean = geometric_mean(medians.values())
        common.goal(f"{row}: {mean:.2f}× in the mean for {least}×", mean >= least)


def main():
    options, rows = common.options(__doc__, PARTS, runs=3), defaultdict(list)
    with threadpool_limits(1):
        for part in options.parts * options.runs:
            for case in PARTS[part]():
                print(
                    case.name,
                    f"{case.result.ours * 1e6:,.2f} µs",
                    *summary([case.result]),
                    sep="; ",
                    flush=True,
                )
                rows[case.row].append(case)
    lines = []
    for row, cases in rows.items():
        judge(row, cases)
        results = [case.result for case in cases]
        lines.append([row, common.micro_span(one.ours for one in results), *summary(results)])
    blas = next((one for one in threadpool_info() if "numpy" in one["filepath"]), {})
    text = (
        f"{common.hardware()}; {options.runs} runs. numpy {np.__version__} with OpenBLAS "
        f"{blas.get('version')} ({blas.get('architecture')}). "
        f"Absent peers: {', '.join(sorted(absent)) or 'none'}.\n\n"
    )
    heading = ["case", "our µs", "gain from", "fastest peer", "our speed"]
    complete = options.write and set(options.parts) == set(PARTS)
    common.publish("performance.md", "speed", text + common.table(heading, lines), complete)


if __name__ == "__main__":
    main()
