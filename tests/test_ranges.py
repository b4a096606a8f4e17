"""The range analysis, against trying every corner of x."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import INTEGER_SETS, matrices

import cse_compiler as cc
from cse_compiler.ir.graph import sum_list_of
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.ranges import Interval, row_ranges, signal_ranges, weighted_ranges

ends = st.integers(-300, 300) | st.sampled_from([-(2**31), 2**31 - 1])
intervals = st.tuples(ends, ends).map(lambda pair: Interval(*sorted(pair)))
small_matrices = matrices([*INTEGER_SETS, (2**40, -(2**33) - 1, 1)], most=5)


def corners(columns, x):
    return np.array(list(itertools.product(x, repeat=columns)), object).T


def extremes(values):
    return [values.min(axis=1).tolist(), values.max(axis=1).tolist()]


def listed(ranges):
    return [ends.tolist() for ends in ranges]


@given(small_matrices, intervals)
def test_weighted_sums(matrix, x):
    values = matrix.astype(object) @ corners(matrix.shape[1], x)
    assert listed(weighted_ranges(matrix, x)) == extremes(values)
    assert weighted_ranges(matrix.T, x, axis=0).hull() == (values.min(), values.max())


@given(small_matrices, intervals, st.sampled_from(["none", "top-down", "group-columns", "shift-add"]))
def test_every_signal(matrix, x, passes):
    sum_list = sum_list_of(cc.optimize(matrix, passes))
    values = list(corners(matrix.shape[1], x))
    for start, stop in itertools.pairwise(sum_list.starts):
        terms = zip(sum_list.weights[start:stop].tolist(), sum_list.sources[start:stop], strict=True)
        values.append(sum((weight * values[source] for weight, source in terms), 0 * values[0]))
    least, most = extremes(np.array(values))
    low, high = signal_ranges(sum_list, x)
    assert np.all(low <= np.array(least, object))
    assert np.all(high >= np.array(most, object))
    if passes != "shift-add":  # 7 = 8 − 1 reads an input with both signs
        assert listed((low, high)) == [least, most]


@given(small_matrices, intervals)
def test_rows_after_scale_and_bias(matrix, x):
    scale, bias = np.array([[-3, 2**40, 1, -1, 7], [5, -(2**62), 0, 9, -1]])[:, : len(matrix)]
    sum_list = replace(sum_list_of(cc.lower(matrix)), stage=OutputStage(scale=scale, bias=bias))
    values = (matrix.astype(object) @ corners(matrix.shape[1], x)) * scale[:, None] + bias[:, None]
    assert listed(row_ranges(sum_list, x)) == extremes(values)


@pytest.mark.parametrize("x", [(0, 0), (-1, 1), (-(2**31), 5)])
@pytest.mark.parametrize("weight", [2**31, 2**60, 2**62, 2**63 - 1])
def test_ranges_beyond_64_bits(weight, x):
    matrix, x = np.array([[weight, weight, -weight]]), Interval(*x)
    expected = extremes(matrix.astype(object) @ corners(3, x))
    assert listed(weighted_ranges(matrix, x)) == expected
    assert listed(row_ranges(sum_list_of(cc.lower(matrix)), x)) == expected


def test_intervals():
    assert Interval.of_type("int8") == (-128, 127)
    fitting = [Interval(*ends).fits("int8") for ends in [(-128, 127), (-129, 0), (0, 128)]]
    assert fitting == [True, False, False]
    assert [Interval(*ends).magnitude for ends in [(-5, 3), (-3, 5), (-5, -3), (3, 5)]] == [5] * 4
    assert Interval(1, 4).shifted(-3) == (-2, 1)
