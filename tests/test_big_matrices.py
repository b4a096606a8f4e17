"""Matrices whose graph stays in a compact form. The tests lower the size from which that happens."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import TARGETS, assert_product, random_input, random_matrix
from test_saved_files import ODD_FIELDS, changed_member, pack, to_bytes, unpack

import cse_compiler as cc
from cse_compiler.compiler import lowering
from cse_compiler.compiler.kernel import from_bytes
from cse_compiler.ir.code_matrix import CodeMatrix
from cse_compiler.ir.factoring import factored
from cse_compiler.ir.packed_matrix import PackedMatrix
from cse_compiler.ir.sum_list import SumList
from cse_compiler.ir.table_matrix import TableMatrix

TERNARY = random_matrix(130, 407, 0.6, (-1, 1))
SCALES = np.random.default_rng(0).uniform(0.1, 1, (130, 1)).astype(np.float32)


@pytest.fixture(autouse=True, scope="module")
def _all_are_big():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lowering, "BIG_ENTRIES", 1)
        yield


def is_compact(kernel):
    return not isinstance(kernel._plan.source, SumList)


@pytest.mark.parametrize(
    ("matrix", "dtype"),
    [
        (TERNARY.astype(np.int8), "int8"),
        (np.asfortranarray(TERNARY * 300), "uint8"),
        (TERNARY != 0, "float32"),
        (TERNARY.astype(np.float32) * SCALES, "float32"),
        (scipy.sparse.coo_array(TERNARY * (np.arange(407) % 9 > 0)), "float64"),
    ],
)
def test_it_computes_t_shows_its_graph_and_is_saved(matrix, dtype):
    kernel = cc.compile(matrix, dtype, backend="table")
    dense = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    again = pickle.loads(pickle.dumps(kernel))
    assert is_compact(kernel) and is_compact(again)
    assert (again.llvm_ir, again.explain(), again.nbytes) == (kernel.llvm_ir, kernel.explain(), kernel.nbytes)
    for shape in (407,), (407, 70):
        assert_product(again(x := random_input(shape, dtype)), dense, x)
    assert np.array_equal(again.graph.to_matrix(), dense)


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_dense_takes_every_code(dtype):
    matrix = np.random.default_rng(0).integers(-128, 128, (70, 401)) * np.arange(1, 71)[:, None]
    kernel = cc.compile(matrix, dtype, backend="dense", threads=2)
    assert is_compact(kernel)
    assert_product(kernel(x := random_input((401, 5), dtype)), matrix, x)
    assert np.array_equal(kernel.graph.to_matrix(), matrix)


@pytest.mark.parametrize("target", TARGETS)
def test_it_runs_what_a_small_matrix_would(target, monkeypatch):
    matrix, seen = TERNARY[:, :200] * SCALES, []
    big = cc.compile(
        matrix, "float64", backend="table", target=target, after_each=lambda *one: seen.append(one)
    )
    monkeypatch.setattr(lowering, "BIG_ENTRIES", 2**22)
    small = cc.compile(matrix, "float64", backend="table", target=target)
    assert (big.passes, str(big.graph), big.llvm_ir) == (small.passes, str(small.graph), small.llvm_ir)
    assert ",".join(name for name, *_ in seen) == big.passes and str(seen[-1][1]) == str(big.graph)


def test_the_usual_rules_hold():
    assert cc.compile(TERNARY * 2**20, "int8", backend="table").out_dtype == np.int64
    with pytest.raises(cc.CompileError, match="needs a T of integers"):
        cc.compile(TERNARY * 0.5, "int8")
    with pytest.raises(cc.CompileError, match="NaN"):
        cc.compile(np.where(TERNARY < 0, np.nan, TERNARY))


def test_a_scale_that_only_rounds_to_t_is_not_taken_for_wider_sums():
    matrix = np.float32([[1, 3, 7, -5]]) * SCALES
    assert factored(matrix, rounded=False) is None
    assert np.array_equal(cc.Graph(factored(matrix, rounded=True)).to_matrix(), matrix)


@pytest.mark.parametrize("dtype", ["int8", "float32"])
def test_one_wrong_index_fails_the_proof(monkeypatch, dtype):
    right = TableMatrix.of

    def wrong(*arguments):
        tables = right(*arguments)
        tables.indices[0, 77, -1] = tables.indices[0, 77, -1] == 0
        return tables

    monkeypatch.setattr(TableMatrix, "of", wrong)
    with pytest.raises(cc.CompileError, match="does not compute T"):
        cc.compile(TERNARY, dtype, backend="table")


@pytest.mark.parametrize("span", [(0, 0), (0, 1), (-1, 1), (-8, 7), (3, 9), (-128, 127)])
def test_packing_keeps_every_code(span):
    codes = np.random.default_rng(0).integers(*span, (40, 83), np.int8, endpoint=True)
    assert np.array_equal(PackedMatrix.of(CodeMatrix(codes, codes.dtype)).unpacked().codes, codes)


def test_csec_checks_it_without_its_graph(csec, tmp_path, monkeypatch):
    monkeypatch.setattr("cse_compiler.compiler.kernel._MOST_COUNTED", 0)
    for form in CodeMatrix, TableMatrix:
        monkeypatch.setattr(form, "sum_list", lambda self: pytest.fail("the graph was written out"))
    np.save(tmp_path / "t.npy", TERNARY.astype(np.float32) * SCALES)
    assert csec("run", "t.npy", "--backend", "table", "--save", "k.csek")[0] == 0
    assert '"checked": true' in csec("run", "k.csek", "--json")[1]


@pytest.fixture(scope="module")
def saved():
    kernel = cc.compile(TERNARY[:5, :6] * [[2], [3], [5], [7], [9]], "int8", backend="table")
    assert is_compact(kernel)
    return lambda: unpack(to_bytes(kernel))


@given(data=st.data())
def test_a_changed_file_is_refused_or_computes_its_graph(saved, data):
    manifest, members = saved()
    name = data.draw(st.sampled_from([*manifest, *["codes", "shape", *members] * 4]))
    if name in manifest:
        manifest[name] = data.draw(st.sampled_from([[-1, 0], [0, 2], [1, -1], [-128, 128], *ODD_FIELDS]))
    else:
        members[name] = changed_member(data, members[name])
    try:
        kernel = from_bytes(pack(manifest, members))
    except cc.CompileError:
        return
    x = np.full(kernel.shape[1], kernel.input_range[0] if kernel.input_range else 3, kernel.dtype)
    assert_product(kernel(x), kernel.graph.to_matrix(), x)
