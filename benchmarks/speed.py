"""`auto` beside OpenBLAS, SciPy, MKL, LIBXSMM and ONNX Runtime."""

import os
import pickle
import subprocess
import sys

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_info, threadpool_limits

import cse_compiler as cc
from benchmarks import common, peers
from benchmarks.common import DATA, DENSITIES, geometric_mean, random_matrix, symmetric, verdict
from benchmarks.race import Result, absent, race
from cse_compiler.backends.targets import find_target
from cse_compiler.base.timing import time_in_turn

PYTHON = list(peers.PYTHON_PEERS)


def square(density, values=(-1, 1)):
    return random_matrix(1000, 1000, density, values)


def vector(race=race):
    for density in 0.1, *DENSITIES:
        yield f"float32 vector, α = {density}", 1.5 if density == 0.1 else 3.5, race(square(density))
    yield "float32 vector, 2048×4096, α = 0.25", 4, race(random_matrix(2048, 4096, 0.25))
    scales = np.random.default_rng(1).uniform(0.01, 1, 1000).astype(np.float32)
    yield "float32 vector, a scale on each row", 3, race((square(0.5) * scales[:, None]).astype(np.float32))
    yield "float32 vector, a scale on each column", None, race((square(0.5) * scales).astype(np.float32))
    for levels, goal in (4, 2), (8, 1.3), (16, None):
        yield f"float32 vector, U = {levels}", goal, race(square(0.5, symmetric(levels)))
    yield "float64 vector", None, race(square(0.5), "float64")
    for dtype in "int8", "uint8":
        yield f"{dtype} vector", 3, race(square(0.5), dtype)


def group(label, goal, results, goal_of_each=None):
    for name, result in results.items():
        yield name, goal_of_each, result
    if results:
        yield (
            f"**{label}**, geometric mean",
            goal,
            geometric_mean(result.ratio for result in results.values()),
        )


def batch(race=race):
    for density in 0.25, 0.4, 0.5, 0.6, 0.75:
        yield f"B = 64, α = {density}", 3, race(square(density), batch=64)
    yield (
        "B = 64, α = 0.25, X transposed",
        None,
        race(square(0.25), batch=64, against=PYTHON, transposed=True),
    )
    small = {
        f"B = 64, 100×100, α = {density}": race(random_matrix(100, 100, density), batch=64)
        for density in DENSITIES
    }
    yield from group("B = 64, 100×100", 1.5, small)


def layers(race=race):
    matrices = common.trained_layers()
    yield from group(
        "trained layers, B = 64",
        3,
        {f"{name}, B = 64": race(one, batch=64) for name, one in matrices.items()},
    )
    yield from group(
        "trained layers, vector", None, {f"{name}, vector": race(one) for name, one in matrices.items()}
    )


def pyfr(race=race):
    results = {
        f"PyFR {path.stem[:-3]}": race(cc.load_matrix(path), "float64", 4800)
        for path in sorted(DATA.glob("pyfr/*-sp.mtx"))
    }
    yield from group("PyFR, float64, B = 4800", 1, results, goal_of_each=1)


def any_matrix(race=race):
    random = np.random.default_rng(2)
    distinct, eight_bit = random.standard_normal((1000, 1000)), random.integers(-128, 128, (1000, 1000))
    cases = {
        "7×5": (distinct[:7, :5], "float32"),
        "all distinct": (distinct, "float32"),
        "dense 8-bit": (eight_bit, "float32"),
        "0.2% dense": (square(0.002) * distinct, "float32"),
    }
    for name, (matrix, dtype) in cases.items():
        for count in 1, 64:
            yield (
                f"{name}, {'B = 64' if count > 1 else 'vector'} (numpy and SciPy)",
                0.9,
                race(matrix, dtype, count, PYTHON),
            )
    yield "dense 8-bit, int8 vector", None, race(eight_bit, "int8")


def thin(race=race):
    """All values distinct, with few rows or few columns."""
    for rows, columns in (20, 5000), (3, 5000), (5000, 3), (5000, 20):
        matrix = np.random.default_rng(4).standard_normal((rows, columns))
        for count in 1, 8, 64:
            yield (
                f"{rows}×{columns}, B = {count} (numpy and SciPy)",
                1,
                race(matrix, "float32", count, PYTHON),
            )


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
        cases = [
            (f"AVX2: float32 vector, α = {density}", 1.5, race(square(density), target="x86-64-v3"))
            for density in DENSITIES
        ]
        integers = race(square(0.5), "int8", target="x86-64-v3")
    held = {name: time for name, time in integers.others.items() if name != "ONNX Runtime"}
    best = min(held, key=held.get)
    return [
        *cases,
        ("AVX2: int8 vector (ONNX Runtime keeps AVX-512)", 1.5, integers),
        (
            "AVX2: int8 vector (the peers that can be held)",
            None,
            Result(integers.backend, integers.ours, best, held[best]),
        ),
    ]


def ourselves():
    def versus(name, ours, theirs, x):
        if not np.allclose(ours @ x, theirs @ x, atol=1e-2):
            raise SystemExit(f"the results differ from those of {name}")
        seconds = time_in_turn({"ours": (ours, x), name: (theirs.__matmul__, x)}, rounds=41)
        return Result(ours.backend, seconds["ours"], name, seconds[name])

    random = np.random.default_rng(3)
    big, x = random_matrix(2048, 4096, 0.25), peers.aligned(random.standard_normal((4096, 64), np.float32))
    yield (
        "two threads, 2048×4096, B = 64",
        1.7,
        versus("one thread", cc.compile(big, batch=64, threads=2), cc.compile(big, batch=64), x),
    )
    tiny = random.standard_normal((4, 4), np.float32)
    yield "a call on a 4×4 matrix", 1, versus("`T @ x`", cc.compile(tiny), tiny, tiny[0].copy())
    for count in 1, 64:
        ours = cc.compile(square(0.5), batch=count)
        plain = cc.compile(square(0.5), passes="none", backend=ours.backend, batch=count)
        yield (
            f"the share of CSE, B = {count}",
            None,
            versus('`passes="none"`', ours, plain, peers.aligned(x[:1000, :count])),
        )


PARTS = {part.__name__: part for part in (vector, batch, layers, pyfr, any_matrix, thin, avx2, ourselves)}


def row_of(name, goal, result):
    ratio = result.ratio if isinstance(result, Result) else result
    judged = None if goal is None else f"{goal}× {verdict(ratio >= goal)}"
    if not isinstance(result, Result):
        return [name, None, None, None, None, f"**{ratio:.2f}×**", judged, None]
    ours, theirs = (
        f"{time * 1e6:,.0f}" if time > 1e-4 else f"{time * 1e6:.3g}" for time in (result.ours, result.theirs)
    )
    return [name, result.backend, ours, result.peer, theirs, f"{ratio:.2f}×", judged, result.of_limit]


def plot(cases):
    cases = [case for case in cases if case[1] is not None][::-1]
    figure = Figure(figsize=(7, 0.26 * len(cases) + 0.8))
    axes = figure.subplots()
    ratios = np.array([getattr(result, "ratio", result) for *_, result in cases])
    goals, places = np.array([goal for _, goal, _ in cases]), np.arange(len(cases))
    axes.barh(places, ratios - 1, left=1, color=np.where(ratios >= goals, "#2166ac", "#d1495b"))
    axes.plot(goals, places, "k|", markersize=12, label="goal")
    axes.set(xscale="log", xlabel="our speed over the fastest peer's", ylim=(-1, len(cases)))
    axes.set_xticks([0.5, 1, 2, 4, 8], ["0.5×", "1×", "2×", "4×", "8×"])
    axes.set_yticks(places, [name.replace("*", "") for name, *_ in cases], fontsize=9)
    axes.minorticks_off()
    axes.axvline(1, color="black", linewidth=0.8)
    axes.legend(loc="lower right")
    return figure


def main():
    options, cases = common.options(__doc__, PARTS), []
    with threadpool_limits(1):
        for part in options.parts:
            for case in PARTS[part]():
                print(*(cell for cell in row_of(*case) if cell), sep="  ", flush=True)
                cases.append(case)
    blas = next((one for one in threadpool_info() if "numpy" in one["filepath"]), {})
    text = (
        f"{common.hardware()}. numpy {np.__version__} with OpenBLAS {blas.get('version')} "
        f"({blas.get('architecture')}). "
        f"Absent peers: {', '.join(sorted(absent)) or 'none'}.\n\n"
    )
    heading = ["case", "backend", "ours, µs", "fastest peer", "its µs", "ratio", "goal", "of the limit"]
    complete = options.write and set(options.parts) == set(PARTS)
    common.publish(
        "performance.md", "speed", text + common.table(heading, [row_of(*case) for case in cases]), complete
    )
    common.save_plot(plot(cases), "speed.png", complete)


if __name__ == "__main__":
    main()
