"""Cuts a graph down to what feeds some of its rows."""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cse_compiler.arrays import Array, narrowest, number_values
from cse_compiler.errors import CompileError
from cse_compiler.ir.graph import Graph, digraph_of, network_of
from cse_compiler.ir.network import Network
from cse_compiler.ir.verifier import DiGraph

MAX_DRAWN_TERMS = 2500
# A graph that can be drawn describes its matrix in about 2 bytes an edge. This leaves a wide margin.
_DESCRIPTION_BYTES = 5 * MAX_DRAWN_TERMS
_SAMPLED_TERMS = 2**20


def part_for(graph: Graph, rows: Sequence[int]) -> DiGraph:
    """The nodes that feed these rows. They keep their row and column numbers."""
    network = network_of(graph)
    if outside := [row for row in rows if not 0 <= row < network.rows]:
        raise CompileError(f"row {outside[0]} is out of range: the rows are 0 to {network.rows - 1}")
    chosen = np.unique(rows)
    part = network.reordered(np.flatnonzero(_feeding(network, chosen)), network.shared + chosen)
    digraph = digraph_of(Graph(replace(part, rows=len(chosen))))
    digraph.remove_nodes_from([node for node in range(network.columns) if not digraph.succ[node]])
    for attributes in digraph.nodes.values():
        if attributes["op"] == "output":
            attributes["index"] = int(chosen[attributes["index"]])
    digraph.graph["shape"] = network.rows, network.columns
    return digraph


def terms_for(network: Network, rows: Sequence[int]) -> int:
    shared = network.lengths[: network.shared][_feeding(network, rows)]
    return int(shared.sum() + np.maximum(network.lengths[network.shared + np.asarray(rows, int)], 1).sum())


def beyond_any_search(graph: Graph, rows: Sequence[int] | None) -> bool:
    """Whether these rows hold more information than any graph that can be drawn. zlib is the judge."""
    network = network_of(graph)
    chosen = np.arange(network.rows) if rows is None else np.asarray(rows)
    terms = network.terms_of(network.shared + chosen)[:_SAMPLED_TERMS]
    steps = np.diff(network.sources[terms], prepend=0)
    sizes = number_values(np.abs(network.weights[terms]))[1]
    symbols = narrowest(number_values((2 * steps + (network.weights[terms] < 0)) * len(terms) + sizes)[1])
    return len(zlib.compress(symbols.tobytes(), 4)) > _DESCRIPTION_BYTES


def rows_that_fit(graph: Graph, limit: int = MAX_DRAWN_TERMS) -> range:
    """As many of the first rows as can be drawn; perhaps none."""
    network = network_of(graph)
    low, high = 0, min(network.rows, limit)
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if terms_for(network, range(middle)) <= limit else (low, middle - 1)
    return range(low)


def _feeding(network: Network, rows: Sequence[int] | Array) -> Array:
    """Which shared sums these rows depend on."""
    needed = np.zeros(network.signals + network.rows, bool)
    needed[network.signals + np.asarray(rows, int)] = True
    for sums in reversed(network.sum_layers):
        needed[network.sources[network.terms_of(sums[needed[network.columns + sums]])]] = True
    return needed[network.columns : network.signals]
