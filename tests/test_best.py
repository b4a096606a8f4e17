"""What `best` promises beyond exactness: cores, time, resuming, fractions and dependent rows."""

import itertools
import threading
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, evaluate_exactly, random_matrix

import cse_compiler as cc
from cse_compiler.passes.search import chains, pacing


def exact_adders(matrix, passes, seed=0):
    graph = cc.optimize(matrix, passes, seed)
    assert evaluate_exactly(graph) == [[Fraction(value) for value in row] for row in matrix.tolist()]
    assert graph.stats().multiplies == 0
    return graph.stats().adders


@pytest.mark.parametrize("shape", [(30, 12), (70, 70)])
def test_the_number_of_cores_changes_no_result(monkeypatch, shape):
    matrix, texts, threads = random_matrix(*shape, 0.6), set(), {}
    advance = chains.Chain.advance

    def watched(*arguments):
        threads.setdefault(pacing.usable_cores(), set()).add(threading.get_ident())
        advance(*arguments)

    monkeypatch.setattr(chains.Chain, "advance", watched)
    monkeypatch.setattr(pacing, "_SHORTEST_SHARED", 0)
    for cores in 1, 2, 5:
        monkeypatch.setattr(pacing, "usable_cores", lambda cores=cores: cores)
        texts.add(cc.optimize(matrix, "best{effort=0.002,chains=3}").to_text())
    assert len(texts) == 1
    assert len(threads[1]) == 1 < len(threads[5])


@pytest.mark.parametrize("name", ["best", "refine"])
def test_a_time_budget_is_spent_and_kept(monkeypatch, name):
    ticks = itertools.count()  # a clock that gains a millisecond whenever it is read
    monkeypatch.setattr(pacing, "time", SimpleNamespace(monotonic=lambda: next(ticks) / 1000))
    matrix = random_matrix(20, 12, 0.6)
    found = exact_adders(matrix, f"top-down,{name}{{seconds=0.05,effort=0}}")
    assert found < exact_adders(matrix, "top-down")
    assert 50 <= next(ticks) <= 55


@pytest.mark.parametrize("option", ["seconds=-1", "seconds=nan", "seconds=inf", "chains=-1", "chains=999"])
def test_bad_options(option):
    with pytest.raises(cc.CompileError, match="must be between"):
        cc.optimize(np.eye(2), f"best{{{option}}}")


def test_a_saved_graph_goes_on_improving(csec, tmp_path):
    matrix, path, counts = random_matrix(70, 70, 0.5), tmp_path / "g.cseg", []
    path.write_text(cc.optimize(matrix, "best{effort=0.01}").to_text())
    for seed, effort in enumerate([0, 0.00001, 0.01, 0.01]):
        assert csec("opt", path, "--passes", f"best{{effort={effort}}}", "--seed", seed, "-o", path)[0] == 0
        graph = cc.Graph.from_text(path.read_text())
        assert graph.equivalent_to(matrix)
        counts.append(graph.stats().adders)
    assert counts == sorted(counts, reverse=True)
    assert counts[-1] < counts[1]


@given(st.integers(0, 999), st.sampled_from(["", ",depth=6", ",cancel=false"]))
def test_searching_again_never_loses(seed, options):
    matrix = random_matrix(12, 7, 0.7, (-1, 1, 0.5, -0.25, 2), seed)
    first = cc.optimize(matrix, f"best{{effort=0.01{options}}}", seed)
    again = cc.optimize(first, f"best{{effort=0.0001{options}}}", seed + 1)
    assert evaluate_exactly(again) == matrix.tolist()
    assert again.stats().adders <= first.stats().adders


@pytest.mark.parametrize("passes", ["top-down{shifts}", "refine{effort=2}"])
def test_right_shifts_are_as_free_as_left_ones(passes):
    matrix = np.array([[1, 0.5, 0], [0.25, 0.125, 1], [2, 1, 0.5]])
    assert exact_adders(matrix, passes) == 3


@pytest.mark.parametrize("scales", [(1,), (1, 0.5, 0.125)])
def test_rows_come_from_other_rows(scales):
    """Each row is one adder away from the inputs and earlier rows, which is the least possible."""
    random, values = np.random.default_rng(3), list(np.eye(8))
    while len(values) < 8 + 30:
        first, second = random.choice(len(values), 2, replace=False)
        new = values[first] + random.choice([-1, 1]) * values[second]
        if np.abs(new).max() == 1 and not any(abs(old @ new) == old @ old == new @ new for old in values):
            values.append(new)
    matrix = random.permutation(values[8:]) * random.choice(scales, (30, 1))
    assert exact_adders(matrix, "best{effort=0.05}") == 30
    assert exact_adders(matrix.T, "best{effort=0.05}") <= 30 + 30 - 8


@pytest.mark.parametrize(("part", "published"), [("L", 104), ("R", 75), ("P", 110)])
def test_the_maps_of_a_rational_scheme(part, published):
    if not (path := DATA / f"plinopt/4x4x4_48_rational_{part}.sms").exists():
        pytest.skip("the real matrices are absent")
    matrix = cc.load_matrix(path)
    graph = cc.optimize(matrix, "best{effort=0.15}")
    assert graph.equivalent_to(matrix)
    assert (graph.stats().multiplies, graph.stats().adders <= published) == (0, True)
