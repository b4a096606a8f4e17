"""Every pass keeps the matrix, and each does what its method says."""

import itertools
import signal
import subprocess
import sys
import time
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import INTEGER_SETS, evaluate_exactly, matrices, random_matrix

import cse_compiler as cc
from cse_compiler.backends.microkernels.unrolled.chains import blocks_of, has_only_chains
from cse_compiler.ir.graph import sum_list_of
from cse_compiler.passes import pair_search
from cse_compiler.passes.pipeline import parse_pipeline

PASSES = [
    "pair-search{iterations=5,attempts=20}",
    "top-down",
    "top-down{shifts=true}",
    "bottom-up",
    "refine{effort=0.01}",
    "refine{effort=0.01,cancel=true}",
    "explore{effort=0.01}",
    "explore{effort=0.005,depth=9}",
    "shift-add",
    "row-differences",
    "row-differences{digits=true,common=true}",
    "factor-scales",
    "group-columns{entries=8}",
    "panels{columns=4,rows=6,uses=2}",
    "flatten",
    "flatten{keep-scales}",
    "lift-scales",
    "pair-sums",
    "share-products",
]


def assert_exact(graph, matrix):
    assert evaluate_exactly(graph) == [[Fraction(value) for value in row] for row in matrix.tolist()]


@pytest.mark.parametrize("name", PASSES)
@given(matrix=matrices(), seed=st.integers(0, 99))
def test_each_pass_is_exact(name, matrix, seed):
    assert_exact(cc.optimize(matrix, name, seed, verify=True), matrix)


@settings(max_examples=5 * settings().max_examples)
@given(matrices(), st.lists(st.sampled_from(PASSES), min_size=2, max_size=4))
def test_passes_compose_in_any_order(matrix, names):
    assert_exact(cc.optimize(matrix, ",".join(names), verify=True), matrix)


@pytest.mark.parametrize(
    "passes", ["shift-add", "shift-add,best{effort=0.05}", "best{effort=0.05}", "paper,fast"]
)
def test_the_widest_integers(passes):
    matrix = random_matrix(5, 5, 1, [2**63 - 1, -(2**62), 2**53 + 1, 3 << 29, 1])
    assert_exact(cc.optimize(matrix, passes), matrix)


def symbol_rows(matrix):
    """Each row as {symbol: sign}, with symbols numbered as the passes do: inputs, products, then new sums."""
    rows = [
        {(abs(value) != 1, column, abs(value)): np.sign(value) for column, value in enumerate(row) if value}
        for row in matrix.tolist()
    ]
    return rows, ((2, number) for number in itertools.count())


def slow_top_down(matrix):
    rows, fresh = symbol_rows(matrix)
    adders = 0
    while True:
        pairs = Counter(
            (a, b, row[a] != row[b]) for row in rows for a, b in itertools.combinations(sorted(row), 2)
        )
        if max(pairs.values(), default=0) < 2:
            return adders + sum(len(row) - 1 for row in rows if row)
        (a, b, opposite), new = min(pairs, key=lambda pair: (-pairs[pair], pair)), next(fresh)
        adders += 1
        for row in rows:
            if a in row and b in row and (row[a] != row[b]) == opposite:
                row[new] = row.pop(a)
                del row[b]


def slow_bottom_up(matrix):
    rows, fresh = symbol_rows(matrix)
    while True:
        patterns = [
            {symbol: value for symbol, value in first.items() if second.get(symbol) == sign * value}
            for first, second in itertools.combinations(rows, 2)
            for sign in (1, -1)
        ]
        if len(pattern := max(patterns, key=len, default={})) < 2:
            return sum(len(row) - 1 for row in rows if row)
        new = next(fresh)
        for row, sign in itertools.product(rows, (1, -1)):
            if all(row.get(symbol) == sign * value for symbol, value in pattern.items()):
                for symbol in pattern:
                    del row[symbol]
                row[new] = sign
        rows.append(pattern)


@pytest.mark.parametrize(("name", "slow"), [("top-down", slow_top_down), ("bottom-up", slow_bottom_up)])
@given(matrix=matrices(most=18))
def test_reference_methods_match_their_obvious_versions(name, slow, matrix):
    assert cc.optimize(matrix, name).stats().adders == slow(matrix)


def test_pair_search_takes_every_repeated_value_pair():
    matrix = np.array([[1, 2]] * 3 + [[3, 3]] * 2 + [[2, 1], [1, 0]])
    arrays = cc.compress(cc.optimize(matrix, "pair-search{iterations=1,attempts=0}"))
    assert (len(arrays.cp), arrays.gain) == (2, 3)


def test_swaps_find_the_best_pairing_of_an_odd_number_of_columns():
    matrix = np.kron(np.eye(4, dtype=int), np.ones((5, 2), int))[:, np.random.default_rng(0).permutation(7)]
    assert cc.compress(cc.optimize(matrix, "pair-search{iterations=1,attempts=300}")).gain == 3 * 4


def test_a_swap_is_kept_on_a_tie_and_undone_on_a_loss():
    def after_one_swap(matrix):
        columns = pair_search._columns_of(sum_list_of(cc.lower(matrix)))
        order, gains, seen = np.arange(4), np.zeros(2, np.int64), np.zeros(9, np.int64)
        pair_search.score_pairs(columns, order, gains, seen)
        pair_search.improve_pairs(columns, order, gains, seen, 1, pair_search.random_state(0))
        return set(order[:2].tolist()), gains.tolist()

    first_pair, gains = after_one_swap(np.ones((3, 4), int))
    assert first_pair != {0, 1}
    assert gains == [2, 2]
    assert after_one_swap(np.kron(np.eye(2, dtype=int), np.ones((3, 2), int))) == ({0, 1}, [2, 2])


@pytest.mark.parametrize(("density", "published"), [(0.25, 1923), (0.5, 3326), (0.75, 4492)])
def test_paper_preset_reaches_table_1(density, published):
    graph = cc.optimize(random_matrix(100, 100, density, (1, 2), seed=5), "paper")
    assert graph.stats().adders + 100 <= published
    assert not cc.compress(graph).nested


def test_pair_search_stops_early_for_both_reasons(monkeypatch):
    iterations, score = [], pair_search.score_pairs
    monkeypatch.setattr(pair_search, "score_pairs", lambda *arguments: iterations.append(score(*arguments)))
    cc.optimize(np.ones((3, 2)), "pair-search{iterations=999,patience=999}")
    assert len(iterations) == 2  # the second finds that nothing is left
    iterations.clear()
    hard_to_find = np.vstack([np.eye(400), np.eye(400)[[0, 0]] + np.eye(400)[[1, 1]]])
    cc.optimize(hard_to_find, "pair-search{iterations=999,attempts=0,patience=3}")
    assert len(iterations) == 3


@pytest.mark.parametrize("passes", ["paper", "fast", "best{effort=0.01}"])
def test_a_seed_fixes_the_result(passes):
    matrix = random_matrix(30, 30)
    first, again, other = (cc.optimize(matrix, passes, seed).to_text() for seed in (1, 1, 2))
    assert first == again != other


def test_more_effort_gives_fewer_adders():
    matrix = random_matrix(40, 40)
    counts = [
        cc.optimize(matrix, passes).stats().adders
        for passes in ("none", "top-down", "fast", "best{effort=0.1}")
    ]
    assert counts == sorted(set(counts), reverse=True)


def test_best_finds_cancellation_and_scales():
    assert cc.optimize(1 - np.eye(12, dtype=int), "best").stats().adders <= 11 + 12
    scaled = random_matrix(12, 12, 0.8) * np.arange(3, 27, 2)[:, None]
    assert cc.optimize(scaled, "best{effort=0.1}").stats().multiplies == 12


@given(matrices(INTEGER_SETS))
def test_shift_add_leaves_no_multiply(matrix):
    for passes in "shift-add", "shift-add,best{effort=0.005}":
        assert cc.optimize(matrix, passes).stats().multiplies == 0


@pytest.mark.parametrize(
    "passes", ["best{effort=0.02,depth=5}", "fast{depth=5}", "bottom-up,refine{depth=5,effort=0.02}"]
)
def test_depth_limit(passes):
    matrix = random_matrix(30, 30, 0.9)
    graph = cc.optimize(matrix, passes, verify=True)
    assert graph.stats().depth == 5 < cc.optimize(matrix, "fast").stats().depth
    assert graph.stats().adders < 0.7 * cc.lower(matrix).stats().adders
    with pytest.raises(cc.CompileError, match="needs depth 5"):
        cc.optimize(matrix, passes.replace("=5", "=4"))


def test_a_depth_limit_does_not_bring_multiplies_back():
    with pytest.raises(cc.CompileError, match="needs depth 3"):
        cc.optimize([[85, 85]], "shift-add,best{depth=1}")


def test_pipelines_print_as_they_are_typed():
    steps = parse_pipeline(" top-down , refine{ effort = 2.5 cancel },pair-search{attempts=7}")
    assert ",".join(map(str, steps)) == "top-down,refine{effort=2.5,cancel=true},pair-search{attempts=7}"


@pytest.mark.parametrize(
    ("passes", "message"),
    [
        ("top-dwn", "did you mean 'top-down'"),
        ("refine{efort=1}", "did you mean 'effort'"),
        ("refine{effort=much}", "must be a number"),
        ("refine{effort=nan}", "must be between"),
        ("refine{cancel=maybe}", "true or false"),
        ("pair-search{iterations=-1}", "must be between"),
        ("pair-search{attempts=1,attempts=2}", "twice"),
        ("refine{effort=1", "cannot read"),
        ("fast,,fast", "cannot read"),
        ("none{a=1}", "no options"),
        (["fast"], "must be a string"),
    ],
)
def test_bad_pipelines(passes, message):
    with pytest.raises(cc.CompileError, match=message):
        cc.optimize(np.eye(2), passes)


def test_the_hook_catches_a_wrong_pass_and_prints(capsys):
    @cc.register_pass
    @dataclass(frozen=True)
    class Negate(cc.Pass):
        name = "negate"

        def run(self, graph, seed):
            graph.nx.edges[next(iter(graph.nx.edges))]["sign"] = -1
            return graph

    original = cc.lower([[1, 1]])
    with pytest.raises(cc.CompileError, match="pass negate changed the matrix"):
        cc.optimize(original, "top-down,negate", verify=True, print_after=True)
    assert capsys.readouterr().err.startswith("# after top-down\ngraph v1 1x2")
    assert original.to_matrix().tolist() == [[1, 1]]


def test_ctrl_c_ends_a_long_search():
    script = (
        # A shell starts its background jobs with SIGINT ignored, and their children inherit that.
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "import numpy as np, cse_compiler as cc; T = np.random.default_rng(0).integers(-1, 2, (60, 60));"
        "cc.optimize(T, 'fast'); print(flush=True); cc.optimize(T, 'refine{effort=5000}')"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        try:
            child.stdout.readline()
            time.sleep(0.3)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]  # the search would take hours
        finally:
            child.kill()


@given(matrix=matrices(most=20), rows=st.integers(1, 32), reach=st.integers(1, 24))
def test_chains_keep_the_matrix_and_stay_in_their_block(matrix, rows, reach):
    graph = cc.optimize(matrix, f"chain-columns{{rows={rows},reach={reach},effort=0.1}}")
    assert evaluate_exactly(graph) == evaluate_exactly(cc.lower(matrix))
    sum_list = sum_list_of(graph)
    low, high = sum_list.column_spans()
    assert has_only_chains(sum_list) and np.all(low // reach == high // reach)
    if matrix.dtype.kind != "f":
        assert sum(block.adders for block in blocks_of(sum_list, rows)) == sum_list.adders
    assert sum_list.adders <= sum_list_of(cc.lower(matrix)).adders - sum_list.shared


def test_annealing_finds_chains_that_were_hidden():
    """Every column has two twins, perhaps negated, so a block needs a third of its terms and the links."""
    random, columns = np.random.default_rng(0), random_matrix(10, 20, 0.6)
    matrix = random.permutation(np.hstack([columns, -columns, columns]), axis=1)
    assert sum_list_of(cc.optimize(matrix, "chain-columns")).adders <= np.count_nonzero(columns) - 10 + 2 * 20
