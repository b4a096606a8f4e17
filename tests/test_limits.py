"""What is too big is refused before it takes the memory."""

import sys

import numpy as np
import pytest
import scipy.sparse
from support import random_matrix, run

import cse_compiler as cc
from cse_compiler.ir.graph import plain_sums_of
from cse_compiler.ir.pictures.selection import beyond_any_search

UNDER_A_CAP = """
import resource, numpy as np, scipy.sparse, cse_compiler as cc
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
ones = lambda *shape: np.broadcast_to(np.int8(1), shape)
for attempt in (
    lambda: cc.compile(ones(16384, 16385), backend="dense"),
    lambda: cc.emit(ones(16384, 16385), backend="table"),
    lambda: cc.compile(ones(9000, 9000), backend="unrolled"),
    lambda: cc.compile(ones(2, 2**23 + 1), passes="best"),
    lambda: cc.optimize(ones(2, 2**23 + 1), "fast"),
    lambda: cc.compile(scipy.sparse.coo_array(([1], ([0], [0])), (2**26, 2**26))),
):
    try:
        attempt()
    except cc.CompileError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_refusals_need_little_memory():
    causes = [
        "'dense' stores",
        "'table' stores",
        "to unroll",
        "explore handles",
        "refine handles",
        "GB of memory",
    ]
    lines = run(sys.executable, "-c", UNDER_A_CAP).splitlines()
    assert all(cause in line for cause, line in zip(causes, lines, strict=True))


def test_a_hopeless_picture_is_refused_before_the_search(csec, monkeypatch):
    monkeypatch.setattr(cc, "optimize", None)
    np.save("m.npy", random_matrix(400, 400))
    assert "too big to draw" in csec("show", "m.npy", "-o", "m.svg")[2]


def test_big_matrices_with_a_small_graph_get_their_search():
    row = random_matrix(1, 400)
    for matrix in np.ones((1000, 1000)), np.tri(500), row.T @ row:
        assert not beyond_any_search(plain_sums_of(cc.lower(matrix)), None)


def test_very_long_sides_get_no_wide_tiles():
    size = 2**21
    kernel = cc.compile(scipy.sparse.coo_array(([3], ([5], [7])), (size, size)))
    assert kernel._executable._scratch_bytes < 100 * 2 * size
    assert kernel(np.ones(size, np.float32))[4:7].tolist() == [0, 3, 0]
