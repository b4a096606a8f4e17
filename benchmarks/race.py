"""Times our kernel and the peers in turn on one case, with every result checked."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

import cse_compiler as cc
from benchmarks import common, gains, peers
from cse_compiler.base.timing import time_in_turn
from cse_compiler.compiler.checking import random_input, result_range

absent = set()


@dataclass
class Result:
    gains: set
    ours: float
    peer: str
    theirs: float
    others: dict = field(default_factory=dict)

    @property
    def ratio(self):
        return self.theirs / self.ours


def summary(results):
    """A row's cells for these runs: the sources of the gain, the peers that came first, and our speed."""
    kinds, fastest = set().union(*(one.gains for one in results)), dict.fromkeys(one.peer for one in results)
    return [gains.in_words(kinds), ", ".join(fastest), common.ratio_span(one.ratio for one in results)]


def race(matrix, dtype="float32", batch=1, against=None, transposed=False, **options):
    """With `transposed`, x is the transpose of a C-ordered (B, N) array, and only Python peers take part."""
    matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    kernel = cc.compile(matrix, dtype, batch=batch, **options)
    x = random_input(kernel, batch, 0)
    x = peers.aligned(x.T).T if transposed else peers.aligned(x)
    y = peers.aligned(kernel(x))
    calls = {"ours": ((lambda x: kernel(x, y)), x)} | _peer_calls(matrix, x, against)
    least, most = result_range(scipy.sparse.csr_array(matrix), x, kernel.out_dtype)
    for name, (run, argument) in calls.items():
        if "overhead" not in name and not np.all((least <= (result := run(argument))) & (result <= most)):
            raise SystemExit(f"{name} gave a wrong result")
    seconds = time_in_turn(calls, rounds=21)
    best = {}
    for name, time in seconds.items():
        if "#" in name:
            peer = name.partition("#")[0]
            best[peer] = min(best.get(peer, np.inf), time - seconds.get(f"{peer} overhead", 0))
    peer = min(best, key=best.get)
    return Result(gains.of_kernel(kernel), seconds["ours"], peer, best[peer], best)


def _peer_calls(matrix, x, against):
    integer = x.dtype.kind != "f"
    calls = {}
    for name in against or ["OpenBLAS", "SciPy", *(["ONNX Runtime"] if integer else ["MKL", "LIBXSMM"])]:
        # BLAS has no integers, but float32 holds these sums exactly, and is numpy's fastest way to them.
        given = peers.aligned(x.astype(np.float32)) if integer and name != "ONNX Runtime" else x
        make = (peers.PYTHON_PEERS | peers.C_PEERS)[name]
        try:
            variants = list(make(matrix, given))
        except peers.Absent:
            absent.add(name)
            continue
        calls |= {f"{name}#{number}": (run, given) for number, run in enumerate(variants)}
        if variants and name in peers.C_PEERS:  # the same call on a 1×1 matrix is all overhead
            tiny = peers.aligned(np.ones((1, 16) if x.ndim == 2 else 1, given.dtype))
            calls[f"{name} overhead"] = next(make(np.ones((1, 1)), tiny)), tiny
    return calls
