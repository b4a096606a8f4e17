"""Cuts a graph down to what feeds some of its rows. The row scales must be in its sums."""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import Array, narrowest, number_values
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.convert import to_networkx
from cse_compiler.ir.sum_list import SumList
from cse_compiler.ir.verifier import DiGraph

MAX_DRAWN_TERMS = 2500
# A graph that can be drawn describes its matrix in about 2 bytes an edge. This leaves a wide margin.
_DESCRIPTION_BYTES = 5 * MAX_DRAWN_TERMS
_SAMPLED_TERMS = 2**20


def part_for(sum_list: SumList, rows: Sequence[int]) -> DiGraph:
    """The nodes that feed these rows. They keep their row and column numbers."""
    if outside := [row for row in rows if not 0 <= row < sum_list.rows]:
        raise CompileError(f"row {outside[0]} is out of range: the rows are 0 to {sum_list.rows - 1}")
    chosen = np.unique(rows)
    part = sum_list.reordered(np.flatnonzero(_feeding(sum_list, chosen)), sum_list.shared + chosen)
    digraph = to_networkx(replace(part, rows=len(chosen)))
    digraph.remove_nodes_from([node for node in range(sum_list.columns) if not digraph.succ[node]])
    for attributes in digraph.nodes.values():
        if attributes["op"] == "output":
            attributes["index"] = int(chosen[attributes["index"]])
    digraph.graph["shape"] = sum_list.rows, sum_list.columns
    return digraph


def terms_for(sum_list: SumList, rows: Sequence[int]) -> int:
    shared = sum_list.lengths[: sum_list.shared][_feeding(sum_list, rows)]
    return int(shared.sum() + np.maximum(sum_list.lengths[sum_list.shared + np.asarray(rows, int)], 1).sum())


def beyond_any_search(sum_list: SumList, rows: Sequence[int] | None) -> bool:
    """Whether these rows hold more information than any graph that can be drawn. zlib is the judge."""
    chosen = np.arange(sum_list.rows) if rows is None else np.asarray(rows)
    terms = sum_list.terms_of(sum_list.shared + chosen)[:_SAMPLED_TERMS]
    steps = np.diff(sum_list.sources[terms], prepend=0)
    sizes = number_values(np.abs(sum_list.weights[terms]))[1]
    symbols = narrowest(number_values((2 * steps + (sum_list.weights[terms] < 0)) * len(terms) + sizes)[1])
    return len(zlib.compress(symbols.tobytes(), 4)) > _DESCRIPTION_BYTES


def rows_that_fit(sum_list: SumList, limit: int = MAX_DRAWN_TERMS) -> range:
    """As many of the first rows as can be drawn; perhaps none."""
    low, high = 0, min(sum_list.rows, limit)
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if terms_for(sum_list, range(middle)) <= limit else (low, middle - 1)
    return range(low)


def _feeding(sum_list: SumList, rows: Sequence[int] | Array) -> Array:
    """Which shared sums these rows depend on."""
    needed = np.zeros(sum_list.signals + sum_list.rows, bool)
    needed[sum_list.signals + np.asarray(rows, int)] = True
    for sums in reversed(sum_list.sum_layers):
        needed[sum_list.sources[sum_list.terms_of(sums[needed[sum_list.columns + sums]])]] = True
    return needed[sum_list.columns : sum_list.signals]
