"""Reproduces the tables and figures of Bilgili and Yurdakul. For the gem5 parts, set GEM5 to a binary."""

import itertools
import os

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure

import cse_compiler as cc
from benchmarks import common, paper_gem5, whole_programs
from benchmarks.common import DENSITIES, publish, random_matrix, table
from cse_compiler.base.timing import time_in_turn
from cse_compiler.compiler.checking import check_product, random_input

TABLE_1 = {"top-down": (2093, 3353, 4229), "bottom-up": (2072, 3537, 4536), "paper": (1923, 3326, 4492)}
TABLE_2 = {0.25: (22.5, 23.4, 24.6), 0.5: (38.2, 39.4, 42.5), 0.75: (47.5, 48.8, 52.8)}
LEVELS = (2, 4, 8)
SEEDS = range(10)


def table_1(write):
    rows = []
    for (passes, published), position in itertools.product(
        [*TABLE_1.items(), ("best{effort=0.05}", None)], range(3)
    ):
        uniform, theirs = [], []
        for seed in SEEDS:
            matrix = random_matrix(100, 100, DENSITIES[position], (1, 2), seed)
            graph = cc.optimize(matrix, passes, seed, verify=True)
            stats = graph.stats()
            uniform.append(stats.adders + int(matrix.any(axis=1).sum()))
            theirs.append(uniform[-1] + stats.shared_sums * (passes != "paper"))
        spread = published and f"{np.mean(theirs):,.0f} ({min(theirs):,}–{max(theirs):,})"
        if passes == "paper":
            common.goal(
                f"α = {DENSITIES[position]}: no seed above the paper", max(theirs) <= published[position]
            )
        rows.append(
            [
                f"`{passes}`",
                DENSITIES[position],
                published and published[position],
                spread,
                round(np.mean(uniform)),
            ]
        )
    heading = [
        "method",
        "α",
        "paper",
        "ours, the paper's count",
        "ours, uniform count",
    ]
    publish("paper.md", "table-1", table(heading, rows), write)


def storage(write):
    densities, figure, rows = (0.05, 0.1, 0.25, 0.5, 0.75, 1.0), Figure(figsize=(6, 4)), []
    axes = figure.subplots()
    for levels in 2, 4, 8, 16, 99:
        found = [
            cc.compress(cc.optimize(random_matrix(1000, 1000, density, range(1, levels + 1)), "paper"))
            for density in densities
        ]
        shares, analyses = [arrays.entries / 1e6 for arrays in found], [arrays.storage() for arrays in found]
        rows.append(
            [
                f"U = {levels}",
                *(
                    f"{share:.1%}{'' if one.meets_criterion else ' †'}"
                    for share, one in zip(shares, analyses, strict=True)
                ),
            ]
        )
        axes.plot(densities, shares, marker="o", label=f"U = {levels}")
    csr = [one.csr / one.dense for one in analyses]
    axes.plot(densities, csr, "k--", label="CSR")
    axes.axhline(1, color="gray", linestyle=":", label="dense")
    axes.set(xlabel="α", ylabel="entries, relative to dense", ylim=(0, 1.25))
    axes.legend()
    rows.append(["CSR", *(f"{share:.1%}" for share in csr)])
    publish("paper.md", "storage", table(["", *(f"α = {density}" for density in densities)], rows), write)
    common.save_plot(figure, "storage.png", write)


def native_time(write):
    rows, backends = [], ("baseline", "csr", "paper-loop", "loop", "table")
    for levels, density in itertools.product(LEVELS, (0.1, 0.2, 0.3)):
        matrix = random_matrix(1000, 1000, density, range(1, levels + 1))
        kernels = {name: cc.compile(matrix, "int32", backend=name, out_dtype="int32") for name in backends}
        x = random_input(kernels["csr"], 1, 0)
        for kernel in kernels.values():
            check_product(kernel, scipy.sparse.csr_array(matrix), x, kernel(x))
        seconds = time_in_turn({name: (kernel, x) for name, kernel in kernels.items()}, rounds=21)
        rows.append([levels, density, *(round(1e6 * time) for time in seconds.values())])
    publish(
        "paper.md",
        "native-time",
        f"{common.hardware()}.\n\n" + table(["U", "α", *(f"`{name}`" for name in backends)], rows),
        write,
    )


def stored_entries(matrices):
    return sum(cc.compress(cc.optimize(matrix, "paper")).entries for matrix in matrices)


def spanning_codes(matrix, fitted_codes, levels):
    """The same entries under the other common linear quantizer, whose top level is the largest weight."""
    step = np.abs(matrix).max() / (levels // 2)
    return np.sign(fitted_codes) * np.maximum(np.rint(np.abs(matrix) / step), 1).astype(int)


def table_2(write):
    from benchmarks import autoencoder

    unpruned, digits = autoencoder.trained(), autoencoder.digits()[1]
    size, rows, causes = sum(matrix.size for matrix in unpruned[0]), [], []

    def error(operators, biases):
        return f"{np.mean((autoencoder.forward(operators, biases, digits) - digits) ** 2):.4f}"

    settings = list(itertools.product(DENSITIES, LEVELS))[::-1]
    for (density, levels), (weights, biases) in zip(settings, autoencoder.retrained(settings), strict=True):
        quantized = [cc.quantize(matrix, density, levels) for matrix in weights]
        entries = stored_entries(one.codes for one in quantized)
        csr = sum(2 * np.count_nonzero(one.codes) + len(one.codes) for one in quantized)
        compiled = error([cc.compile(one.matrix) for one in quantized], biases)
        plain = error([one.matrix for one in quantized], biases)
        published = TABLE_2[density][LEVELS.index(levels)]
        share = f"{entries / size:.1%}"
        common.goal(
            f"α = {density}, U = {levels}: {share} for {published}%", 100 * entries / size <= published
        )
        rows.insert(0, [density, levels, f"{csr / size:.1%}", f"{published}%", share, compiled, plain])
        print(rows[0], flush=True)
        if 100 * entries / size > published:
            spanning = [
                spanning_codes(matrix, one.codes, levels)
                for matrix, one in zip(weights, quantized, strict=True)
            ]
            causes.append(
                f" At α = {density} and U = {levels}, steps that span each matrix's whole range store in "
                f"{stored_entries(spanning) / size:.1%}."
            )
    heading = ["α", "U", "CSR", "paper", "ours", "error, compiled kernels", "error, numpy"]
    guess = np.mean((digits - digits.mean(axis=1, keepdims=True)) ** 2)
    note = f"Before pruning the error is {error(*unpruned)}; the mean digit scores {guess:.4f}."
    publish("paper.md", "table-2", f"{table(heading, rows)}\n\n{note}{''.join(causes)}", write)


def main():
    native, simulated = (
        (table_1, storage, native_time, table_2),
        (paper_gem5.gem5_small, paper_gem5.gem5_large, whole_programs.gem5_whole),
    )
    parts = {part.__name__: part for part in native + simulated}
    options = common.options(__doc__, parts)
    for name in options.parts:
        if parts[name] in simulated and not os.environ.get("GEM5"):
            print(f"{name} is left out: GEM5 is not set")
        else:
            parts[name](options.write)


if __name__ == "__main__":
    main()
