"""What a graph costs in arithmetic."""

from dataclasses import dataclass

import numpy as np

from cse_compiler.base.arrays import Array, is_power_of_two
from cse_compiler.ir.sum_list import SumList


@dataclass(frozen=True)
class Stats:
    adders: int  # two-input additions and subtractions
    multiplies: int  # products whose constant is no power of two
    depth: int  # adders on the longest path, with each sum built as its shallowest tree
    nonzeros: int  # of the matrix
    shifts: int  # products whose constant is a power of two other than 1
    shared_sums: int  # sums that are read more than once


def product_constants(sum_list: SumList) -> Array:
    """The constant of each `mul` node."""
    return sum_list.products()[1]


def count_multiplies(sum_list: SumList) -> int:
    return int(np.count_nonzero(~is_power_of_two(product_constants(sum_list))))


def depths(sum_list: SumList) -> Array:
    """The adder depth of every signal, then of every row."""
    depth = np.zeros(sum_list.signals + sum_list.rows, np.int64)
    for sums in sum_list.sum_layers:
        arrivals = depth[sum_list.sources[sum_list.terms_of(sums)]]
        latest = sum_list.reduce(np.maximum, sums, arrivals)
        # Kraft's inequality: depth d suffices when the sum of 2**arrival is at most 2**d.
        early = np.minimum(np.repeat(latest, sum_list.lengths[sums]) - arrivals, 30)
        load = sum_list.reduce(np.add, sums, 1 << (30 - early), empty=1 << 30)
        depth[sum_list.columns + sums] = latest + np.searchsorted(1 << np.arange(30, 63), load)
    return depth


def stats_of(sum_list: SumList, constants: Array, nonzeros: int) -> Stats:
    powers = is_power_of_two(constants)
    readers = np.concatenate([sum_list.sources[np.abs(sum_list.weights) == 1], sum_list.products()[0]])
    read_again = np.bincount(readers, minlength=sum_list.signals)[sum_list.columns :] > 1
    return Stats(
        adders=sum_list.adders,
        multiplies=int(np.count_nonzero(~powers)),
        depth=int(depths(sum_list)[sum_list.signals :].max()),
        nonzeros=nonzeros,
        shifts=int(np.count_nonzero(powers & (np.abs(constants) != 1))),
        shared_sums=int(np.count_nonzero(read_again & (sum_list.lengths[: sum_list.shared] > 1))),
    )
