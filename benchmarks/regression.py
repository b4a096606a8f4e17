"""This tree beside an earlier commit, in turn: speed, compile time, emulated cycles and adders.

Each ratio is the earlier figure over ours, so one below 1 is a loss.
"""

import argparse
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse

import cse_compiler as cc
from benchmarks import common, compile_time, models_on_cores, small_cores, speed
from benchmarks.common import DATA, random_matrix
from benchmarks.race import Result
from cse_compiler.compiler.checking import result_range
from cse_compiler.compiler.model_checking import check_network
from cse_compiler.emulator import emulate_function

_ROUNDS, _BURST = 15, 0.004
_CORES = "cortex-m4", "cortex-m0", "rv32imc"


class Worker:
    def __init__(self, tree):
        command = [sys.executable, Path(__file__).with_name("worker.py")]
        self.tree = tree
        self.process = subprocess.Popen(command, cwd=tree, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def ask(self, *request):
        pickle.dump(request, self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout) if request else self.process.wait()


def speed_ratios(workers):
    def race(matrix, dtype="float32", batch=1, against=None, transposed=False, **options):
        shape = (matrix.shape[1], batch) if batch > 1 else matrix.shape[1]
        x = np.random.default_rng(0).integers(0, 16, shape).astype(dtype, "F" if transposed else "C")
        for worker in workers[::-1]:
            y = worker.ask("compile", matrix, x, {"dtype": dtype, "batch": batch, **options})
            least, most = result_range(
                scipy.sparse.csr_array(matrix), x[..., :64] if batch > 1 else x, y.dtype
            )
            if not np.all((least <= (y := y[..., :64] if batch > 1 else y)) & (y <= most)):
                raise SystemExit("a wrong result")
        times = np.median(
            [[worker.ask("time", _BURST) for worker in workers] for _ in range(_ROUNDS)], axis=0
        )
        return Result(set(), times[0], "earlier", times[1])

    for part in speed.vector, speed.batch, speed.layers, speed.pyfr, speed.any_matrix:
        yield from ((case.name, case.result.ratio) for case in part(race))
    for dtype in "float32", "int8":
        yield f"AVX2: {dtype} vector", race(speed.square(0.5), dtype, target="x86-64-v3").ratio


def compile_ratios(workers):
    trees = [worker.tree for worker in workers]
    for job, rows, columns, density, *_ in compile_time.CASES:
        # The first round may have to fill numba's cache.
        rounds = [
            [compile_time.run_apart(tree, job, rows, columns, density)[0] for tree in trees] for _ in range(3)
        ]
        ours, theirs = np.min(rounds, axis=0)
        yield f"{job}, {rows}×{columns}, α = {density}", theirs / ours


def cycle_ratio(workers, source, options, x, y, check):
    """None if the earlier commit could not meet the budget. `y` has the result's shape and type."""
    ours, theirs = (worker.ask("emit", source, options) for worker in workers)
    if theirs is None:
        return None
    if ours is None:
        raise SystemExit(f"{options} no longer fits")
    runs = [emulate_function(one, options["target"], "kernel", x, y.shape, y.dtype) for one in (ours, theirs)]
    for run in runs:
        check(run.y)
    return runs[1].cycles / runs[0].cycles


def kernel_ratios(workers):
    cases = [
        (
            f"128×640 {values}, α = {density}",
            random_matrix(128, 640, density, small_cores.VALUES[values]),
            core,
            limits,
        )
        for values, density, *limits, goals in small_cores.LAYERS
        for core in goals
    ]
    for name, matrix, core, budget in [*cases, *small_cores.choice_cases()]:
        x, limits = (
            small_cores.layer_input(matrix),
            dict(zip(("max_flash", "max_ram"), budget or (), strict=False)),
        )
        y = (matrix @ x).astype(np.int32)
        for backend in "auto", *small_cores.CANDIDATES:
            options = {"dtype": "int8", "target": core, "backend": backend, **limits}
            if ratio := cycle_ratio(
                workers, matrix, options, x, y, partial(np.testing.assert_array_equal, y)
            ):
                yield f"{name} on {core}, {backend}{f' in {tuple(budget)}' if budget else ''}", ratio


def network_ratios(workers):
    ternary = {f"ternary {name}": f"mlperf_tiny/{name}_random_ternary.tflite" for name in ("kws", "resnet")}
    for name, file in (models_on_cores.MODELS | ternary).items() if DATA.is_dir() else ():
        if name not in models_on_cores.SMALLER_IMAGES:
            x = models_on_cores.sample(model := cc.load_model(DATA / file))
            check = partial(check_network, model, x)
            for core in _CORES:
                options = {"target": core}
                if ratio := cycle_ratio(workers, DATA / file, options, x, model.evaluate(x), check):
                    yield f"{name} on {core}", ratio


def adder_ratios(workers):
    matrices = {
        f"ternary 60×70, α = {density}": random_matrix(60, 70, density) for density in common.DENSITIES
    }
    matrices["8-bit 16×16"] = random_matrix(16, 16, 1, small_cores.VALUES["8-bit"])
    matrices |= {name: one for name, one in common.trained_layers().items() if one.size < 20_000}
    for name, matrix in matrices.items():
        for passes in "paper", "shift-add,fast", "shift-add,best{effort=0.1}", "panels", "group-columns":
            ours, theirs = (worker.ask("adders", matrix, passes) for worker in workers)
            yield f"{name}, {passes}", theirs / ours
        ours, theirs = (worker.ask("verilog_adders", matrix) for worker in workers)
        yield f"{name}, as Verilog", theirs / ours


PARTS = {
    "speed": speed_ratios,
    "compiling": compile_ratios,
    "kernel-cycles": kernel_ratios,
    "network-cycles": network_ratios,
    "adders": adder_ratios,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=list(PARTS))
    options = parser.parse_args()
    # Two cores of a shared machine are seldom equally fast.
    if hasattr(os, "sched_setaffinity") and {"speed", "compiling"} & set(options.only):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=common.ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
        workers = [Worker(tree) for tree in (common.ROOT, earlier)]
        for title in options.only:
            ratios = []
            for name, ratio in PARTS[title](workers):
                print(f"{ratio:6.3f}×  {name}", flush=True)
                ratios.append(ratio)
            if ratios:
                mean = statistics.geometric_mean(ratios)
                print(f"{title}: {mean:.3f}× of {options.commit}, at worst {min(ratios):.3f}×\n")
        for worker in workers:
            worker.ask()


if __name__ == "__main__":
    main()
