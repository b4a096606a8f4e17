"""Times our kernel and the peers in turn on one case, with every result checked."""

import ctypes
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse

import cse_compiler as cc
from benchmarks import peers
from cse_compiler.backends.targets import find_target
from cse_compiler.base.timing import time_in_turn
from cse_compiler.compiler.checking import random_input, result_range

_ROUNDS, _STREAM_ROUNDS = 20_000, 20  # of the two probes of the machine's limits

absent = set()


@dataclass
class Result:
    backend: str
    ours: float
    peer: str
    theirs: float
    of_limit: str = ""
    others: dict = field(default_factory=dict)

    @property
    def ratio(self):
        return self.theirs / self.ours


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
    seconds = time_in_turn(calls | _probes(kernel, x, y), rounds=21)
    best = {}
    for name, time in seconds.items():
        if "#" in name:
            peer = name.partition("#")[0]
            best[peer] = min(best.get(peer, np.inf), time - seconds.get(f"{peer} overhead", 0))
    peer = min(best, key=best.get)
    return Result(
        kernel.backend, seconds["ours"], peer, best[peer], _share_of_limit(kernel, batch, seconds), best
    )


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


def _probes(kernel, x, y):
    """Timed along with the contestants, so that they see the same machine."""
    try:
        machine = peers.c_library("machine.c")
    except peers.Absent:
        return {}
    constants = sum(
        len(part.data) for part in kernel._programs.members[0].runner.parts
    )  # of the hinted program
    memory = peers.aligned(np.ones(constants + x.nbytes + y.nbytes, np.uint8))
    arguments = (
        ctypes.c_void_p(memory.ctypes.data),
        ctypes.c_size_t(memory.nbytes),
        ctypes.c_long(_STREAM_ROUNDS),
    )
    return {
        "arithmetic": (machine.arithmetic, ctypes.c_long(_ROUNDS)),
        "stream": (lambda _: machine.stream(*arguments), memory),
    }


def _share_of_limit(kernel, batch, seconds):
    """The time that its arithmetic, or one read of its bytes, needs at this machine's peak, over its time."""
    if "stream" not in seconds:
        return ""
    (rows, columns), graph = kernel.shape, kernel.graph
    lanes = find_target("host").vector_bytes / kernel.out_dtype.itemsize
    narrow = 2 if kernel.dtype.itemsize == 1 else 1
    if kernel.backend == "table":  # a shift, a permute and an addition for each fetch
        operations = 3 * (int(kernel._plan.sum_list.tables.max()) + 1) * rows / (lanes * narrow) * batch
    elif kernel.backend == "dense":
        operations = rows * columns / (lanes * narrow**2) * batch
    else:
        operations = graph.stats().adders * max(1, batch / lanes)
    needs = {
        "operations": operations * seconds["arithmetic"] / (14 * _ROUNDS),
        "bytes": seconds["stream"] / _STREAM_ROUNDS,
    }
    limit = max(needs, key=needs.get)
    return f"{needs[limit] / seconds['ours']:.0%} {limit}"
