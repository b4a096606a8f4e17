"""The search that weighs adders by width."""

import numpy as np
import pytest

import cse_compiler as cc
from cse_compiler.ir.graph import sum_list_of
from cse_compiler.passes.search.narrowing import adder_bits


def bits_of(graph, input_bits=8):
    return adder_bits(sum_list_of(graph), input_bits)


@pytest.mark.parametrize(
    ("row", "input_bits", "bits"),
    [
        ([1, -1], 8, 8),
        ([1, 1, 1], 8, 8 + 9),
        ([1, 1, -1, 1], 3, 3 + 3 + 4),
        ([1, 1, 1, 16], 8, 8 + 9 + 8),
        ([4, 4, 1], 8, 8 + 9),
        ([0, 8], 8, 0),
    ],
)
def test_an_adder_counts_the_bits_above_both_lowest(row, input_bits, bits):
    assert bits_of(cc.lower(np.array([row])), input_bits) == bits


@pytest.mark.parametrize(("most", "size", "depth"), [(127, 12, 8), (2047, 8, 8)])
def test_weighing_lowers_the_bits_and_keeps_the_matrix(most, size, depth):
    matrix = np.random.default_rng(size).integers(-most, most + 1, (size, size))
    counted, weighed, again = (
        cc.optimize(matrix, f"shift-add,best{{effort=0.04,depth={depth},input-bits={bits}}}")
        for bits in (0, 8, 8)
    )
    assert bits_of(weighed) < bits_of(counted)
    assert weighed.equivalent_to(matrix)
    assert weighed.stats().depth <= depth
    assert weighed.stats().multiplies == 0
    assert str(weighed) == str(again)


@pytest.mark.parametrize(
    "matrix",
    [
        np.zeros((2, 3), int),
        np.array([[0.3, 0.3, 1], [0.3, 0.3, 2], [0.3, 0.3, 2]]),
        np.array([[2**40, 3, 1], [2**40, 3, -1]]),
        np.random.default_rng(0).integers(-1, 2, (4, 150)),
    ],
)
def test_weighing_takes_any_matrix(matrix):
    assert cc.optimize(matrix, "best{effort=0.001,input-bits=4}").equivalent_to(matrix)


def test_input_bits_are_checked():
    with pytest.raises(cc.CompileError, match="between 0 and 64"):
        cc.optimize(np.eye(2), "best{input-bits=-1}")


@pytest.mark.parametrize(("given", "used"), [("", 4), (",input-bits=6", 6)])
def test_verilog_weighs_by_the_bits_of_x(tmp_path, given, used):
    passes = f"shift-add,best{{effort=0.01{given}}}"
    code = cc.emit([[3, 5], [7, -3]], tmp_path / "k.v", input_range=(0, 15), passes=passes)
    assert code.passes == f"shift-add,explore{{effort=0.01,input-bits={used}}}"
