"""This tree beside an earlier commit, in turn, on the cases of the speed and compile-time benchmarks."""

import argparse
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse

from benchmarks import common, compile_time, speed
from benchmarks.race import Result
from cse_compiler.compiler.checking import result_range

_ROUNDS, _BURST = 15, 0.004


class Worker:
    def __init__(self, tree):
        command = [sys.executable, Path(__file__).with_name("worker.py")]
        self.process = subprocess.Popen(command, cwd=tree, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def ask(self, *request):
        pickle.dump(request, self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout) if request else self.process.wait()


def speed_ratios(trees):
    workers = [Worker(tree) for tree in trees]

    def race(matrix, dtype="float32", batch=1, against=None, transposed=False, **options):
        shape = (matrix.shape[1], batch) if batch > 1 else matrix.shape[1]
        x = np.random.default_rng(0).integers(0, 16, shape).astype(dtype, "F" if transposed else "C")
        for worker in workers[::-1]:
            backend, y = worker.ask("compile", matrix, x, {"dtype": dtype, "batch": batch, **options})
            least, most = result_range(
                scipy.sparse.csr_array(matrix), x[..., :64] if batch > 1 else x, y.dtype
            )
            if not np.all((least <= (y := y[..., :64] if batch > 1 else y)) & (y <= most)):
                raise SystemExit("a wrong result")
        times = np.median(
            [[worker.ask("time", _BURST) for worker in workers] for _ in range(_ROUNDS)], axis=0
        )
        return Result(backend, times[0], "earlier", times[1])

    for part in speed.vector, speed.batch, speed.layers, speed.pyfr, speed.any_matrix:
        yield from ((name, result.ratio) for name, _, result in part(race) if isinstance(result, Result))
    for dtype in "float32", "int8":
        yield f"AVX2: {dtype} vector", race(speed.square(0.5), dtype, target="x86-64-v3").ratio
    for worker in workers:
        worker.ask()


def compile_ratios(trees):
    for job, rows, columns, density, *_ in compile_time.CASES:
        # The first round may have to fill numba's cache.
        rounds = [
            [compile_time.run_apart(tree, job, rows, columns, density)[0] for tree in trees] for _ in range(3)
        ]
        ours, theirs = np.min(rounds, axis=0)
        yield f"{job}, {rows}×{columns}, α = {density}", theirs / ours


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", choices=["speed", "compiling"])
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):  # two cores of a shared machine are seldom equally fast
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=common.ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
        for title, measure in ("speed", speed_ratios), ("compiling", compile_ratios):
            if options.only in (None, title):
                ratios = []
                for name, ratio in measure([common.ROOT, earlier]):
                    print(f"{ratio:5.2f}×  {name}", flush=True)
                    ratios.append(ratio)
                mean = statistics.geometric_mean(ratios)
                print(f"{title}: {mean:.3f}× of {options.commit}, at worst {min(ratios):.2f}×\n")


if __name__ == "__main__":
    main()
