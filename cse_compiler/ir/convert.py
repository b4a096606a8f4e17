"""Converts between the networkx form and the array form."""

from collections.abc import Hashable

import networkx as nx
import numpy as np

from cse_compiler.base.arrays import is_whole, starts_of
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.row_scales import scales_in_sums
from cse_compiler.ir.sum_list import NO_TABLE, SumList
from cse_compiler.ir.verifier import DiGraph, declared_dtype, verify

_Operand = tuple[int, dict[str, int]]  # a node, and the attributes of the edge that leaves it


def to_networkx(sum_list: SumList) -> DiGraph:
    """Nodes are numbered in dependency order, and node j < columns is x[j]."""
    sum_list = scales_in_sums(sum_list)
    digraph = nx.DiGraph(shape=(sum_list.rows, sum_list.columns), dtype=sum_list.dtype.name)
    digraph.add_nodes_from((column, {"op": "input", "index": column}) for column in range(sum_list.columns))
    starts, sources, weights = sum_list.starts.tolist(), sum_list.sources.tolist(), sum_list.weights.tolist()
    tables = [NO_TABLE] * len(sources) if sum_list.tables is None else sum_list.tables.tolist()
    signals = [(column, 1) for column in range(sum_list.columns)]
    products: dict[tuple[int, float], int] = {}

    def new_node(operands: list[_Operand], **attributes: object) -> int:
        node = len(digraph)
        digraph.add_node(node, **attributes)
        digraph.add_edges_from((operand, node, edge) for operand, edge in operands)
        return node

    def operand_for(term: int) -> _Operand:
        node, sign = signals[sources[term]]
        size = abs(weights[term])
        if size != 1:
            if (node, size) not in products:
                products[node, size] = new_node([(node, {})], op="mul", value=size)
            node = products[node, size]
        edge = {"sign": -1} if sign * weights[term] < 0 else {}
        if tables[term] != NO_TABLE:
            edge["table"] = tables[term]
        return node, edge

    for index in range(sum_list.shared + sum_list.rows):
        operands = [operand_for(term) for term in range(starts[index], starts[index + 1])]
        if len(operands) > 1:
            operands = [(new_node(operands, op="add"), {})]
        if index < sum_list.shared:
            signals.append((operands[0][0], operands[0][1].get("sign", 1)))
        else:
            new_node(operands, op="output", index=index - sum_list.shared)
    return digraph


def from_networkx(digraph: DiGraph) -> SumList:
    """Verify, and copy node for node: each `mul` and `add` becomes one shared sum."""
    (rows, columns), order = verify(digraph)
    nodes = digraph.nodes
    signal: dict[Hashable, int] = {}
    shared: list[Hashable] = []
    outputs: list[Hashable] = [None] * rows
    for node in order:
        if nodes[node]["op"] == "input":
            signal[node] = nodes[node]["index"]
        elif nodes[node]["op"] == "output":
            outputs[nodes[node]["index"]] = node
        else:
            signal[node] = columns + len(shared)
            shared.append(node)

    lengths, sources, weights, tables = [], [], [], []
    for node in shared + outputs:
        value = nodes[node]["value"] if nodes[node]["op"] == "mul" else 1
        value = value.item() if isinstance(value, np.generic) else value
        lengths.append(len(digraph.pred[node]))
        for operand, edge in digraph.pred[node].items():
            sources.append(signal[operand])
            weights.append(-value if edge.get("sign") == -1 else value)
            tables.append(edge.get("table", NO_TABLE))

    dtype = declared_dtype(digraph)
    if dtype.kind != "f" and not is_whole(np.array([w for w in weights if isinstance(w, float)])):
        dtype = np.dtype(np.float64)
    held = np.array(weights, np.float64 if dtype.kind == "f" else np.int64)
    if held.tolist() != weights:
        raise CompileError("invalid graph: it mixes float constants with integers that float64 would round")
    tagged = np.array(tables, np.int64)
    return SumList(
        rows,
        columns,
        dtype,
        starts_of(np.array(lengths)),
        np.array(sources, np.int64),
        held,
        tagged if np.any(tagged != NO_TABLE) else None,
    )
