"""The paper's six arrays, their nested extension, and quantization."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import SAMPLES, matrices, random_matrix

import cse_compiler as cc


def test_the_arrays_of_a_small_example():
    arrays = cc.compress(cc.optimize([[3, 5], [3, 5], [0, 0], [4, 5]], "paper"))
    found = [getattr(arrays, name).tolist() for name in ("weights", "wp", "cse", "cp", "singles", "sp")]
    assert found == [[3, 4, 5], [2, 3], [0, 2, 0, 1], [4], [1, 2], [0, 0, 0, 2]]
    assert arrays.entries == arrays.nbytes == 16


@given(matrices(most=25))
def test_the_papers_own_decoding_and_formulas(matrix):
    graph = cc.optimize(matrix, "paper")
    arrays = cc.compress(graph)
    column = np.searchsorted(arrays.wp, np.arange(len(arrays.weights)), side="right")
    decoded = np.zeros_like(matrix)
    for record in np.split(arrays.cse, arrays.cp)[:-1]:
        for weight in record[:2]:
            decoded[record[2:], column[weight]] += arrays.weights[weight].astype(matrix.dtype)
    for row, singles in enumerate(np.split(arrays.singles, arrays.sp)[:-1]):
        decoded[row, column[singles]] += arrays.weights[singles]
    assert np.array_equal(decoded, matrix)

    storage, nonzeros, cses = arrays.storage(), np.count_nonzero(matrix), len(arrays.cp)
    assert arrays.gain == cc.lower(matrix).stats().adders - graph.stats().adders
    assert storage.cse == arrays.gain + 4 * cses
    assert storage.singles == nonzeros - 2 * (arrays.gain + cses) + len(matrix)
    assert arrays.entries <= storage.bound
    assert storage.meets_criterion == (storage.bound < storage.csr)


@given(
    matrices(),
    st.sampled_from(["none", "fast", "bottom-up", "shift-add", "factor-scales,fast", "best{effort=0.01}"]),
)
def test_nested_graphs_are_stored_without_loss(matrix, passes):
    graph = cc.optimize(matrix, passes)
    arrays = cc.compress(graph)
    assert np.array_equal(arrays.to_matrix(), matrix)
    assert arrays.to_graph().stats().adders == graph.stats().adders


def test_a_file_of_version_1_opens_and_damage_is_refused(tmp_path):
    assert np.array_equal(
        cc.load_matrix(SAMPLES / "compressed-v1.npz").toarray(), cc.load_matrix(SAMPLES / "matrix.csv")
    )
    saved = dict(np.load(SAMPLES / "compressed-v1.npz"))
    for change, message in (
        ({"csec_version": 2}, "upgrade"),
        ({"cse": saved["cse"][1:]}, "damaged"),
        ({"shape": [1, 1]}, "damaged"),
    ):
        np.savez(tmp_path / "bad.npz", **saved | change)
        with pytest.raises(cc.CompileError, match=message):
            cc.load_matrix(tmp_path / "bad.npz")


@pytest.mark.parametrize("levels", [2, 3, 4, 8, 16])
@pytest.mark.parametrize("per_row", [False, True])
def test_quantize(levels, per_row):
    matrix = np.random.default_rng(0).standard_normal((40, 50)).astype(np.float32)
    result = cc.quantize(matrix, 0.25, levels, per_row=per_row)
    kept = result.codes != 0
    assert kept.sum() == 500
    assert np.abs(matrix[kept]).min() >= np.abs(matrix[~kept]).max()
    assert set(result.codes[kept]) <= set(range(-(levels // 2), (levels + 1) // 2 + 1))
    assert np.array_equal(result.matrix, result.scale.astype(float) * result.codes)
    assert result.relative_error == pytest.approx(
        np.linalg.norm(matrix - result.matrix) / np.linalg.norm(matrix)
    )
    assert result.max_error == pytest.approx(np.abs(matrix - result.matrix).max())


def test_quantize_keeps_what_is_already_quantized():
    for values in (-0.5, 0.5), (1, 2):
        matrix = random_matrix(9, 9, 0.5, values)
        assert np.array_equal(cc.quantize(scipy.sparse.csr_array(matrix)).matrix.toarray(), matrix)
    assert cc.quantize(np.zeros((2, 2))).relative_error == 0
    for options in {"density": 0}, {"density": 1.5}, {"levels": 0}, {"levels": 1}:
        with pytest.raises(cc.CompileError):
            cc.quantize([[1, -1]], **options)
