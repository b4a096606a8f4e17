"""`auto` on int8 x, beside XNNPACK, oneDNN and ONNX Runtime. Name shapes too, to run only those."""

import statistics
from collections import defaultdict
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import cse_compiler as cc
from benchmarks import common, gains
from benchmarks.integer_peers import FLOAT_PEERS, INTEGER_PEERS
from benchmarks.peers import Absent, aligned
from benchmarks.race import Result, absent, summary
from cse_compiler.base.timing import time_in_turn

SHAPES = {"1024x1024": (1024, 1024), "2560x2560": (2560, 2560), "6912x2560": (6912, 2560)}


class Case(NamedTuple):
    bits: int  # 0 for ternary
    batch: int
    goal: float | None
    density: float = 0.6
    input_range: tuple[int, int] | None = None

    def __str__(self):
        weights = f"{self.bits}-bit weights" if self.bits else f"ternary, α = {self.density}"
        narrow = f", `input_range={self.input_range}`" if self.input_range else ""
        return f"{weights}{narrow}, B = {self.batch}"


PARTS = {
    "ternary-1": Case(0, 1, 1.9),
    "ternary-8": Case(0, 8, 1.3),
    "ternary-64": Case(0, 64, 1.3),
    "sparse-64": Case(0, 64, 1.8, density=0.25),
    "narrow-1": Case(0, 1, 3, input_range=(0, 15)),
    "narrow-64": Case(0, 64, 2, input_range=(0, 15)),
    "4bit-1": Case(4, 1, 1.1),
    "4bit-8": Case(4, 8, 0.95),
    "4bit-64": Case(4, 64, 0.95),
    "8bit-1": Case(8, 1, None),
    "8bit-8": Case(8, 8, 0.95),
    "8bit-64": Case(8, 64, 0.95),
}


@cache
def weights(shape, bits, density):
    random = np.random.default_rng(0)
    if bits:  # TFLite's 8-bit weights leave out −128
        return random.integers(max(-127, -(2 ** (bits - 1))), 2 ** (bits - 1), shape, np.int8)
    return (random.integers(0, 2, shape, np.int8) * 2 - 1) * (random.random(shape, np.float32) < density)


def our_variants(kernel, x, exact):
    """Both memory orders, since each peer has its best one too."""
    y = np.zeros(exact.shape, kernel.out_dtype)
    orders = [(aligned(x).T, aligned(y).T), (aligned(x.T), aligned(y.T))]
    for fed, out in orders if len(x) > 1 else [(aligned(x[0]), aligned(y[0]))]:
        yield (
            lambda fed=fed, out=out: kernel(fed, out),
            lambda out=out: np.array_equal(np.atleast_2d(out.T), exact),
        )


def race(case, shape):
    matrix, (low, high) = weights(shape, case.bits, case.density), case.input_range or (-128, 127)
    x = np.random.default_rng(1).integers(low, high, (case.batch, shape[1]), np.int8, endpoint=True)
    exact = (x.astype(np.float64) @ matrix.T.astype(np.float64)).astype(np.int64)
    kernel = cc.compile(matrix, "int8", batch=case.batch, input_range=case.input_range)
    variants, calls = {"ours": list(our_variants(kernel, x, exact))}, {}
    # Floats are nearest where there are fewest products and bytes.
    floats = FLOAT_PEERS if case.density < 0.5 or (case.batch == 1 and matrix.size <= 2**20) else {}
    for name, peer in (INTEGER_PEERS | floats).items():
        try:
            variants[name] = list(peer(matrix, x, exact))
        except Absent:
            absent.add(name)
            continue
        if name != "OpenBLAS":
            tiny = np.ones((2, 2), np.int8)
            calls[name, "overhead"] = next(peer(tiny, tiny[:1], np.full((1, 2), 2)))[0]
    for name, found in variants.items():
        for number, (run, is_right) in enumerate(found):
            run()
            if not is_right():
                raise SystemExit(f"{name} gave a wrong result")
            calls[name, number] = run
    seconds = time_in_turn({key: (lambda run: run(), run) for key, run in calls.items()}, rounds=15)
    best = {
        name: min(seconds[name, number] for number in range(len(found))) - seconds.get((name, "overhead"), 0)
        for name, found in variants.items()
    }
    ours, peer = best.pop("ours"), min(best, key=best.get)
    return Result(gains.of_kernel(kernel), ours, peer, best[peer], others=best)


def main():
    options, results = common.options(__doc__, PARTS | SHAPES, runs=3), defaultdict(list)
    parts, shapes = (
        [name for name in known if name in options.parts] or [*known] for known in (PARTS, SHAPES)
    )
    with threadpool_limits(1):
        for _, part, shape in product(range(options.runs), parts, shapes):
            results[PARTS[part]].append(result := race(PARTS[part], SHAPES[shape]))
            times = (
                f"{name} {time * 1e6:.1f} µs"
                for name, time in ({"ours": result.ours} | result.others).items()
            )
            print(PARTS[part], shape, *times, sep="; ", flush=True)
    for case, own in results.items():
        by_shape = (
            statistics.median(one.ratio for one in own[at :: len(shapes)]) for at in range(len(shapes))
        )
        if case.goal:
            mean = common.geometric_mean(by_shape)
            common.goal(f"{case}: {mean:.2f}× in the mean for {case.goal}×", mean >= case.goal)
    rows = [[case, *summary(own)] for case, own in results.items()]
    text = (
        f"{common.hardware()}; {options.runs} runs. Absent peers: {', '.join(sorted(absent)) or 'none'}.\n\n"
    )
    text += common.table(["case", "gain from", "fastest peer", "our speed"], rows)
    complete = options.write and (parts, shapes) == ([*PARTS], [*SHAPES])
    common.publish("performance.md", "integers", text, complete)


if __name__ == "__main__":
    main()
