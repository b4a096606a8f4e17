"""Tiny searches run as plain Python until numba has compiled them. That must change no result."""

import os
import subprocess
import sys

import numba
import pytest
from support import random_matrix

import cse_compiler as cc
from cse_compiler.passes.search import caching, greedy, native
from cse_compiler.passes.search.uncompiled import run_uncompiled


@pytest.mark.parametrize(
    "passes",
    [
        "top-down",
        "bottom-up",
        "shift-add,best{effort=0.002}",
        "best{effort=0.01,depth=4}",
        "refine{effort=0.01}",
    ],
)
@pytest.mark.parametrize("values", [(-1, 1), (-7, -2, 1, 3, 12, 1 << 30)])
def test_both_ways_give_one_graph(monkeypatch, passes, values):
    for seed in range(3):
        matrix, graphs = random_matrix(4 + seed, 5, 0.7, values, seed), []
        for call in (
            lambda loop, *arguments: loop.compiled(*arguments),
            lambda loop, *arguments: run_uncompiled(loop.function, arguments),
        ):
            monkeypatch.setattr(native._Loop, "__call__", call)
            graphs.append(cc.optimize(matrix, passes, seed).to_text())
        assert graphs[0] == graphs[1]


def test_the_first_toy_search_compiles_nothing(tmp_path):
    script = "import cse_compiler as cc; cc.optimize([[1, 1, 0, 1], [1, 1, 1, 0], [0, 1, 1, -1]], 'best')"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, check=True)
    assert (done.stderr, list(tmp_path.rglob("*.nbc"))) == (b"", [])


def test_code_kept_for_other_sources_is_not_read(tmp_path, monkeypatch):
    """Its index pickles the classes of the arguments, and one of those may have been renamed since."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    caching.FolderCache(run_uncompiled)._cache_file.save((greedy.Lists,), "code")
    assert caching.FolderCache(run_uncompiled).has_code()
    monkeypatch.delattr(greedy, "Lists")
    monkeypatch.setattr(caching, "_digest", lambda folder: "edited")
    assert not caching.FolderCache(run_uncompiled).has_code()
