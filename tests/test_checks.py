"""The proof and the checks must fail when they should, and the pipeline must show all that it does."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import BACKENDS, SAMPLES, matrices, random_matrix

import cse_compiler as cc
from cse_compiler.compiler import checking, pipeline
from cse_compiler.ir.evaluate import computes, flat_sum_list
from cse_compiler.ir.graph import sum_list_of
from cse_compiler.ir.matrix import as_matrix
from cse_compiler.ir.proof import same_matrix


@cc.register_pass
@dataclass(frozen=True)
class Opposite(cc.Pass):
    name = "opposite"

    def run(self, graph, seed):
        return cc.lower(-graph.to_matrix())


def flat(matrix):
    return flat_sum_list(as_matrix(matrix))


@given(matrices(most=7), st.sampled_from(["none", "top-down", "factor-scales", "shift-add"]), st.data())
def test_the_proof_sees_the_last_bit_of_any_entry(matrix, passes, data):
    sum_list = sum_list_of(cc.optimize(matrix, passes))
    assert same_matrix(sum_list, flat(matrix))
    assert computes(sum_list, as_matrix(matrix), rounded=False)
    at = data.draw(st.integers(0, matrix.size - 1))
    matrix.flat[at] = np.nextafter(matrix.flat[at], 9e9) if matrix.dtype.kind == "f" else matrix.flat[at] + 1
    assert not same_matrix(sum_list, flat(matrix))
    for rounded in False, True:
        assert not computes(sum_list, as_matrix(matrix), rounded)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ([[1, 2]], [[2, 1]]),
        ([[1, 0]], [[0, 1]]),
        ([[1, 0]], [[1]]),
        ([[1], [0]], [[1]]),
        ([[1]], [[1 + 2_147_483_629 * 2_147_483_587]]),  # the same modulo two of the primes
        ([[2**62]], [[-(2**62)]]),
        ([[2**53 + 1]], [[2.0**53]]),
        ([[1]], [[1.5]]),
        ([[0.25]], [[0.5]]),
    ],
)
def test_matrices_that_are_nearly_the_same(one, other):
    assert not same_matrix(flat(one), flat(other))
    assert not same_matrix(flat(other), flat(one))


def test_the_proof_is_exact_across_types_and_beyond_64_bits():
    assert same_matrix(flat([[2**60, -3]]), flat([[2.0**60, -3.0]]))
    wraps = f"graph v1 1x1 int64\n%0 = mul x0, {2**32}\n%1 = add %0, x0\n%2 = mul %1, {2**32}\ny0 = %2\n"
    assert not same_matrix(sum_list_of(cc.Graph.from_text(wraps)), flat([[2**32]]))


def test_a_scale_that_only_rounds_to_t_needs_leave():
    codes, scale = np.array([[3.0, 7.0]]), np.float32([0.1])
    sum_list = replace(flat(codes), dtype=scale.dtype).with_scale(scale.astype(float))
    matrix = as_matrix(np.float32(codes) * scale)
    assert computes(sum_list, matrix, rounded=True)
    assert not computes(sum_list, matrix, rounded=False)


@pytest.mark.parametrize(("codes", "scale"), [([[2, 3]], 3), ([[2, 3]], -3), ([[0, 0]], 0)])
def test_a_wrong_whole_scale_is_seen(codes, scale):
    assert not computes(flat(codes).with_scale(np.array([scale])), as_matrix([[7, 9]]), rounded=False)


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
def test_a_pass_that_negates_t_is_refused(backend):
    for build, dtype in (cc.compile, "float32"), (cc.emit, "int8"):
        with pytest.raises(cc.CompileError, match=r"opposite.*does not compute T; verify=True"):
            build([[1, 2], [3, 0]], dtype=dtype, passes="opposite", backend=backend)
    with pytest.raises(cc.CompileError, match="pass opposite changed"):
        cc.compile([[1, 2]], passes="opposite", backend=backend, verify=True)


@pytest.mark.parametrize("verb", ["run", "bench"])
@pytest.mark.parametrize("dtype", ["float32", "int8"])
def test_the_verbs_compare_with_the_users_matrix(csec, monkeypatch, verb, dtype):
    command = verb, SAMPLES / "matrix.csv", "--dtype", dtype, "--passes", "opposite"
    assert "does not compute T" in csec(*command)[2]
    monkeypatch.setattr(pipeline, "form_computes", lambda *arguments: True)
    status, out, err = csec(*command)
    assert (status != 0, out) == (True, "")
    assert "disagrees with SciPy" in err


@pytest.mark.parametrize(("dtype", "error"), [("int8", 1), ("float32", 2e-5), ("float64", 4e-14)])
def test_one_row_that_is_slightly_high_or_low_fails_the_check(dtype, error):
    matrix, x = np.array([[3, 1], [5000, -7000], [2, 2]]), np.ones(2, dtype)
    kernel = cc.compile(matrix, dtype, backend="csr")
    checking.check_product(kernel, scipy.sparse.csr_array(matrix), x, np.array([4, -2000, 4]))
    for sign in 1, -1:
        wrong = scipy.sparse.csr_array(matrix + sign * error * np.outer([1, 0, 0], [1, 0]))
        with pytest.raises(cc.CompileError, match="disagrees with SciPy"):
            checking.check_product(kernel, wrong, x, kernel(x))


def test_the_check_allows_for_rounding_and_for_cancellation():
    matrix, x = scipy.sparse.csr_array([[1.0, -1.0], [0.0, 8.0]]), np.float32([1, 1])
    eps = float(np.finfo(np.float32).eps)
    least, most = checking.result_range(matrix, x, x.dtype)
    assert (least.tolist(), most.tolist()) == ([-6 * eps, 8 - 24 * eps], [6 * eps, 8 + 24 * eps])
    assert checking.result_range(matrix, x, x.dtype, cancels=True)[1][0] == 96 * eps


@pytest.mark.parametrize("dtype", ["float32", "uint8"])
def test_the_random_input_covers_the_range(dtype):
    kernel = cc.compile(np.ones((1, 99)), dtype, backend="csr", input_range=(3, 5))
    assert [checking.random_input(kernel, batch, 0).shape for batch in (1, 2)] == [(99,), (99, 2)]
    assert np.unique(np.rint(checking.random_input(kernel, 1, 0))).tolist() == [3, 4, 5]


@pytest.mark.parametrize("build", [cc.compile, cc.emit])
def test_editing_a_graph_changes_no_kernel(build):
    given = cc.lower([[3, 1]])
    (product,) = [node for node, op in given.nx.nodes(data="op") if op == "mul"]
    kernel = build(given, after_each=lambda name, graph, seconds: graph.nx.clear(), passes="flatten")
    given.nx.nodes[product]["value"] = 5
    kernel.graph.nx.clear()
    assert kernel.graph.to_matrix().tolist() == [[3, 1]]
    assert build is cc.emit or kernel([1, 1]).tolist() == [4]


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize("passes", [None, "factor-scales,top-down"])
def test_the_whole_pipeline_is_shown_and_replays(backend, passes, capsys):
    matrix, seen = random_matrix(12, 8, 0.8) * np.arange(3, 27, 2)[:, None], []
    watch = {"verify": True, "print_after": True, "after_each": lambda *step: seen.append(step)}
    kernel = cc.compile(matrix, "int8", passes, backend, seed=3, **watch)
    names, text = [name for name, _, _ in seen], kernel.graph.to_text()
    assert (",".join(names) or "none") == kernel.passes
    assert re.findall("^# after (.*)", capsys.readouterr().err, re.MULTILINE) == names
    assert (seen[-1][1] if seen else cc.lower(matrix)).to_text() == text
    assert cc.optimize(matrix, kernel.passes, seed=3).to_text() == text
    assert backend != "table" or names[-1].startswith("group-columns")


@pytest.mark.parametrize(("target", "input_range"), [("x86-64-v3", (0, 3)), ("cortex-m0", None)])
def test_tables_of_every_sum_show_in_the_graph(target, input_range):
    matrix, seen = random_matrix(256, 60, 0.7), []
    code = cc.emit(
        matrix,
        dtype="int8",
        backend="table",
        target=target,
        input_range=input_range,
        after_each=lambda *step: seen.append(step),
    )
    assert "fixed=true" in code.passes == seen[-1][0]
    assert code.graph.equivalent_to(matrix)
    assert code.graph.stats().adders == seen[-1][1].stats().adders
    assert code.graph.stats().adders < 0.8 * cc.lower(matrix).stats().adders
