"""What a graph costs in arithmetic."""

from dataclasses import dataclass

import numpy as np

from cse_compiler.arrays import Array, is_power_of_two
from cse_compiler.ir.network import Network


@dataclass(frozen=True)
class Stats:
    adders: int  # two-input additions and subtractions
    multiplies: int  # products whose constant is no power of two
    depth: int  # adders on the longest path, with each sum built as its shallowest tree
    nonzeros: int  # of the matrix
    shifts: int  # products whose constant is a power of two other than 1
    shared_sums: int  # sums that are read more than once


def product_constants(network: Network) -> Array:
    """The constant of each `mul` node."""
    return network.products()[1]


def count_multiplies(network: Network) -> int:
    return int(np.count_nonzero(~is_power_of_two(product_constants(network))))


def depths(network: Network) -> Array:
    """The adder depth of every signal, then of every row."""
    depth = np.zeros(network.signals + network.rows, np.int64)
    for sums in network.sum_layers:
        arrivals = depth[network.sources[network.terms_of(sums)]]
        latest = network.reduce(np.maximum, sums, arrivals)
        # Kraft's inequality: depth d suffices when the sum of 2**arrival is at most 2**d.
        early = np.minimum(np.repeat(latest, network.lengths[sums]) - arrivals, 30)
        load = network.reduce(np.add, sums, 1 << (30 - early), empty=1 << 30)
        depth[network.columns + sums] = latest + np.searchsorted(1 << np.arange(30, 63), load)
    return depth


def stats_of(network: Network, constants: Array, nonzeros: int) -> Stats:
    powers = is_power_of_two(constants)
    readers = np.concatenate([network.sources[np.abs(network.weights) == 1], network.products()[0]])
    read_again = np.bincount(readers, minlength=network.signals)[network.columns :] > 1
    return Stats(
        adders=network.adders,
        multiplies=int(np.count_nonzero(~powers)),
        depth=int(depths(network)[network.signals :].max()),
        nonzeros=nonzeros,
        shifts=int(np.count_nonzero(powers & (np.abs(constants) != 1))),
        shared_sums=int(np.count_nonzero(read_again & (network.lengths[: network.shared] > 1))),
    )
