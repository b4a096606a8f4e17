"""Two-input adders of `fast` and `best`, beside da4ml and published graphs."""

import hashlib
import json
import multiprocessing
import os
import time
from importlib import metadata, util
from typing import NamedTuple

import numpy as np
import scipy.sparse

import cse_compiler as cc
from benchmarks import common
from benchmarks.common import DATA, geometric_mean, random_matrix
from cse_compiler.base.files import write_atomically

KEPT = common.ROOT / "build" / "da4ml-adders.json"  # its counts and times; delete it to run da4ml again
PATIENCE = 120  # seconds that da4ml gets for one matrix
# Counted from the adder graphs that the authors of each matrix ship with it; Laderman's is a cited figure.
PUBLISHED = {
    "cifar/conv1": 295,
    "cifar/conv2": 3686,
    "cifar/conv4": 17309,
    "cifar/conv6": 63832,
    "radio/vgg_conv_lyr2": 1945,
    "radio/vgg_dense_1": 9782,
    "laderman": 62,
    "5x5x5_m93": 383,
    "plinopt/3x3x3_23_58_L": 16,
    "plinopt/3x3x3_23_58_R": 14,
    "plinopt/3x3x3_23_58_P": 28,
    "plinopt/4x4x4_48_rational_L": 104,
    "plinopt/4x4x4_48_rational_R": 75,
    "plinopt/4x4x4_48_rational_P": 110,
}


class Count(NamedTuple):
    adders: int
    seconds: float


class Case(NamedTuple):
    name: str
    nonzeros: int
    plain: int
    fast: Count
    best: Count
    da4ml: Count | None

    @property
    def rival(self):
        return min(self.da4ml.adders if self.da4ml else np.inf, PUBLISHED.get(self.name, np.inf))


def solve_with_da4ml(matrix):
    from da4ml.cmvm import solve

    kernel = np.ascontiguousarray(matrix.T, np.float32)
    began = time.perf_counter()
    solution = solve(kernel)
    seconds = time.perf_counter() - began
    if not np.array_equal(solution.kernel, kernel):
        raise RuntimeError("da4ml's graph does not compute the matrix")
    return sum(op.opcode in (0, 1) for stage in solution.solutions for op in stage.ops), seconds


def da4ml(matrices):
    """Its runs take many minutes and always give the same counts, so they are kept, with their times."""
    if not util.find_spec("da4ml"):
        return None
    kept = json.loads(KEPT.read_text()) if KEPT.exists() else {}
    if (key := key_of(matrices)) not in kept:
        kept[key] = run_da4ml(matrices)
        KEPT.parent.mkdir(exist_ok=True)
        write_atomically(KEPT, json.dumps(kept, indent=1))
    return kept[key] and Count(*kept[key])


def key_of(matrices):
    digest = hashlib.sha256(f"{metadata.version('da4ml')} {PATIENCE} {common.hardware()}".encode())
    for matrix in matrices:
        digest.update(str(matrix.shape).encode() + np.ascontiguousarray(matrix, np.float64).tobytes())
    return digest.hexdigest()


def run_da4ml(matrices):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return total([pool.apply_async(solve_with_da4ml, (matrix,)).get(PATIENCE) for matrix in matrices])
        except multiprocessing.TimeoutError:
            return None


def ours(matrix, passes):
    began = time.perf_counter()
    graph = cc.optimize(matrix, passes)
    seconds = time.perf_counter() - began
    if not graph.equivalent_to(matrix) or graph.stats().multiplies:
        raise SystemExit(f"{passes} does not compute the matrix without multiplies")
    return graph.stats().adders, seconds


def total(counts):
    return Count(*map(sum, zip(*counts, strict=True)))


def measure(name, *matrices, first=""):
    fast, best = (total([ours(matrix, first + preset) for matrix in matrices]) for preset in ("fast", "best"))
    plain = sum(cc.lower(matrix).stats().adders for matrix in matrices)
    case = Case(name, sum(map(np.count_nonzero, matrices)), plain, fast, best, da4ml(matrices))
    print(case, flush=True)
    return case


def saving(label, cases, by):
    """The line on `best` against the better of da4ml and published."""
    if not (ratios := [case.best.adders / case.rival for case in cases if case.rival < np.inf]):
        return f"{label}: da4ml is absent."
    common.goal(
        f"{label}: {by:.0%} fewer, and never more", geometric_mean(ratios) <= 1 - by and max(ratios) <= 1
    )
    return f"{label}: {1 - geometric_mean(ratios):.1%} fewer, at worst {1 - max(ratios):.1%}."


def ternary():
    shapes = (100, 100, 0.25), (100, 100, 0.5), (100, 100, 0.75), (90, 110, 0.35), (112, 88, 0.65)
    cases = [
        measure(f"ternary {m}×{n}, α = {density}", random_matrix(m, n, density, seed=7))
        for m, n, density in shapes
    ]
    common.goal("`best` on random ternary in 10 s", max(case.best.seconds for case in cases) <= 10)
    if all(case.da4ml for case in cases):
        worst = max(case.fast.adders / case.da4ml.adders for case in cases)
        sooner = min(case.da4ml.seconds / case.fast.seconds for case in cases)
        common.goal("`fast` within 1.04 of da4ml's adders, and 50× sooner", worst <= 1.04 and sooner >= 50)
    return cases, saving("Random ternary", cases, 0.10)


def layers():
    matrices = common.trained_layers()
    for model, tensor in ("TFC_2W2A", "53"), ("TFC_1W1A", "46"):
        matrices[f"finn/{model}, {tensor}"] = cc.load_matrix(DATA / f"finn/{model}.onnx", tensor)
    cases = [measure(name, matrix) for name, matrix in matrices.items()]
    in_time = all(case.best.seconds <= (15 if case.nonzeros <= 20_000 else 180) for case in cases)
    common.goal("`best` in 15 s up to 20,000 non-zeros, and 3 min beyond", in_time)
    return cases, saving("Trained layers", cases, 0.05)


def schemes():
    names = "laderman", "5x5x5_m93"
    cases = [
        measure(name, *(cc.load_matrix(DATA / f"schemes/{name}_{part}.csv") for part in "LRP"))
        for name in names
    ]
    return cases, saving("Matrix multiplication schemes", cases, 0)


def plinopt():
    names = [name for name in PUBLISHED if name.startswith("plinopt/")]
    maps = [scipy.sparse.csr_array(cc.load_matrix(DATA / f"{name}.sms")).toarray() for name in names]
    cases = [measure(name, matrix) for name, matrix in zip(names, maps, strict=True)]
    return cases, saving("PLinOpt's maps", cases, 0)


def shift_add():
    random = np.random.default_rng(7)
    matrices = {
        f"HEVC DCT {size}": cc.load_matrix(DATA / f"transforms/hevc_dct_{size}.csv")
        for size in (8, 16, 32)
        if DATA.is_dir()
    }
    matrices |= {f"random 8-bit {size}×{size}": random.integers(-128, 128, (size, size)) for size in (16, 32)}
    cases = [measure(name, matrix, first="shift-add,") for name, matrix in matrices.items()]
    return cases, saving("HEVC and 8-bit matrices", cases, 0)


def main():
    os.environ["OMP_NUM_THREADS"] = "1"  # for da4ml
    parts = {
        part.__name__: part
        for part in (ternary, layers, schemes, plinopt, shift_add)
        if DATA.is_dir() or part not in (layers, schemes, plinopt)
    }
    options, rows, notes = common.options(__doc__, parts), [], []
    cc.optimize(random_matrix(100, 100, 0.5), "fast")  # numba compiles only for more than a toy
    cc.optimize(random_matrix(30, 12, 0.5), "best{effort=0.1}")
    for part in options.parts:
        cases, note = parts[part]()
        notes.append(note)
        for case in cases:
            counts = [
                count and f"{count.adders:,} ({count.seconds:.2g} s)"
                for count in (case.da4ml, case.fast, case.best)
            ]
            rows.append([case.name, case.plain, PUBLISHED.get(case.name), *counts])
    peer = f"da4ml {metadata.version('da4ml')}" if util.find_spec("da4ml") else "da4ml is absent"
    table = common.table(["matrix", "no CSE", "published", "da4ml", "`fast`", "`best`"], rows)
    lead = "`best` against the better of da4ml and the published graph, in the geometric mean:"
    text = f"{common.hardware()}; {peer}.\n\n{table}\n\n{lead}\n\n" + "\n".join(f"- {note}" for note in notes)
    common.publish("adders.md", "adders", text, options.write and set(options.parts) == set(parts))


if __name__ == "__main__":
    main()
