"""Kernels called with batches that they were not compiled for, and one big vector on two threads."""

import numpy as np
from threadpoolctl import threadpool_limits

import cse_compiler as cc
from benchmarks import common, peers
from cse_compiler.base.timing import time_in_turn
from cse_compiler.compiler.checking import random_input

SIDE, HINTS, BATCHES = 1024, (1, 64), (1, 2, 5, 16, 48, 256)
MATRICES = {  # density, values
    "ternary": (0.6, (-1, 1)),
    "4-bit": (15 / 16, [code for code in range(-8, 8) if code]),
    "8-bit": (1, common.symmetric(254)),
    "sparse": (0.05, common.symmetric(254)),
}
PEERS = {"float32": peers.numpy_peer, "uint8": peers.onnxruntime_peer}
LEAST_RATIO, LEAST_RATIO_AT_EACH, LEAST_GAIN_OF_TWO_THREADS = 0.9, 0.95, 1.6


def ratios(matrix, dtype, kernels, batch):
    """For each kernel, the peer's time over its own, in the worse of the two memory orders."""
    x = random_input(kernels[0], batch, 0)
    exact = matrix.astype(np.float64) @ x
    calls = {}
    for order, given in ("C", peers.aligned(x)), ("F", peers.aligned(x.T).T):
        calls |= {
            ("peer", order, number): (run, given) for number, run in enumerate(PEERS[dtype](matrix, given))
        }
        for number, kernel in enumerate(kernels):
            y = np.empty(exact.shape, kernel.out_dtype, order)
            y = peers.aligned(y) if order == "C" else peers.aligned(y.T).T
            calls[number, order] = (lambda x, kernel=kernel, y=y: kernel(x, y)), given
    for name, (run, given) in calls.items():
        if np.abs(run(given) - exact).max() > 1e-4 * np.abs(exact).max() * (dtype == "float32"):
            raise SystemExit(f"{name} gave a wrong result")
    seconds = time_in_turn(calls, rounds=7, burst=0.002)
    theirs = {
        order: min(time for key, time in seconds.items() if key[:2] == ("peer", order)) for order in "CF"
    }
    return [min(theirs[order] / seconds[number, order] for order in "CF") for number in range(len(kernels))]


def batch_lines(name, runs):
    """Each cell spans the runs, and the kernels for both hints."""
    matrix = common.random_matrix(SIDE, SIDE, *MATRICES[name])
    for dtype in PEERS:
        kernels = [cc.compile(matrix, dtype, batch=hint) for hint in HINTS]
        try:
            found = np.array([[ratios(matrix, dtype, kernels, B) for B in BATCHES] for _ in range(runs)])
        except peers.Absent:
            print(f"{name}, {dtype}: skipped, since ONNX Runtime is not installed")
            continue
        least = np.median(found, axis=0).min()
        common.goal(f"{name}, {dtype}: at least {least:.2f}× for {LEAST_RATIO}×", least >= LEAST_RATIO)
        yield [name, dtype, *(common.ratio_span(found[:, at].flat) for at in range(len(BATCHES)))]


def each_batch_text():
    """On sides that are no multiple of any tile."""
    matrix, batches = common.random_matrix(900, 1100, *MATRICES["ternary"]), range(1, 201)
    kernels = [cc.compile(matrix, "uint8", batch=hint) for hint in HINTS]
    by_batch = np.array([ratios(matrix, "uint8", kernels, batch) for batch in batches])
    for at in np.flatnonzero(by_batch.min(axis=1) < 1):  # the least of so many is partly noise
        by_batch[at] = np.median([ratios(matrix, "uint8", kernels, batches[at]) for _ in range(5)], axis=0)
    common.goal(f"{LEAST_RATIO_AT_EACH}× at each B", by_batch.min() >= LEAST_RATIO_AT_EACH)
    return (
        f"Our speed over ONNX Runtime's is {common.ratio_span(by_batch.flat)}, and "
        f"{np.median(by_batch):.2f}× at the median B, on {common.hardware()}."
    )


def thread_text(runs):
    matrix, gains = np.random.default_rng(0).choice(np.int8([-1, 0, 1]), (4096, 11008), p=[0.3, 0.4, 0.3]), []
    for dtype in "int8", "float32":
        kernels = {threads: cc.compile(matrix, dtype, threads=threads) for threads in (1, 2)}
        x = random_input(kernels[1], 1, 0)
        if not np.array_equal(kernels[1](x), kernels[2](x)):
            raise SystemExit("two threads gave another result than one")
        calls = {threads: (kernel, x) for threads, kernel in kernels.items()}
        gains += [one[1] / one[2] for one in (time_in_turn(calls, 15, 0.03) for _ in range(runs))]
        gain = np.median(gains[-runs:])
        common.goal(
            f"{dtype}: {gain:.2f}× for {LEAST_GAIN_OF_TWO_THREADS}×", gain >= LEAST_GAIN_OF_TWO_THREADS
        )
    return (
        f"Two threads gain {common.ratio_span(gains)} on one int8 or float32 vector, for ternary 4096×11008."
    )


def main():
    options = common.options(__doc__, [*MATRICES, "threads", "each-batch"], runs=3)
    with threadpool_limits(1):
        if "each-batch" in options.parts:
            common.publish("performance.md", "each-batch", each_batch_text(), options.write)
        lines = [
            line for name in MATRICES if name in options.parts for line in batch_lines(name, options.runs)
        ]
    texts = [common.table(["T", "x", *(f"B = {batch}" for batch in BATCHES)], lines)] if lines else []
    texts += [thread_text(options.runs)] if "threads" in options.parts else []
    if texts:
        text = "\n\n".join([f"{common.hardware()}; {options.runs} runs.", *texts])
        is_whole = {*MATRICES, "threads"} <= set(options.parts)
        common.publish("performance.md", "every-batch", text, options.write and is_whole)


if __name__ == "__main__":
    main()
