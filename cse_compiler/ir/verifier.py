"""The rules of the graph schema, checked on the networkx form."""

import math
import numbers
import warnings
from collections.abc import Hashable
from typing import Any

import networkx as nx
import numpy as np

from cse_compiler.base.arrays import DType
from cse_compiler.base.errors import CompileError
from cse_compiler.base.limits import check_shape

DiGraph = Any  # networkx ships no types

_OPERANDS = {
    "input": (0, 0, "no operand"),
    "mul": (1, 1, "one operand"),
    "add": (2, math.inf, "two or more operands"),
    "output": (0, 1, "at most one operand"),
}
_NODE_ATTRIBUTES = {
    "input": {"op", "index"},
    "mul": {"op", "value"},
    "add": {"op"},
    "output": {"op", "index"},
}
_EDGE_ATTRIBUTES = {"sign", "table"}


def verify(digraph: DiGraph) -> tuple[tuple[int, int], list[Hashable]]:
    """Raise on the first broken rule. Returns T's shape and the nodes in dependency order."""
    if not isinstance(digraph, nx.DiGraph) or digraph.is_multigraph():
        raise CompileError(f"invalid graph: expected a networkx.DiGraph, not {type(digraph).__name__}")
    indices: dict[str, set[int]] = {"input": set(), "output": set()}
    for node, attributes in digraph.nodes(data=True):
        if problem := _node_problem(digraph, node, attributes, indices) or _edge_problem(digraph, node):
            raise CompileError(f"invalid graph: node {node!r} {problem}")
    inputs, outputs = indices["input"], indices["output"]
    shape = digraph.graph.get("shape", (max(outputs, default=-1) + 1, max(inputs, default=-1) + 1))
    if not isinstance(shape, tuple | list) or not all(map(_is_index, shape)):
        raise CompileError(f"invalid graph: its shape is {shape!r}, not (rows, columns)")
    check_shape(tuple(shape))
    rows, columns = map(int, shape)
    for op, size in ("input", columns), ("output", rows):
        if max(indices[op], default=0) >= size:
            raise CompileError(
                f"invalid graph: {op} index {max(indices[op])} is outside shape {(rows, columns)}"
            )
    if len(outputs) < rows:
        missing = next(row for row in range(rows) if row not in outputs)
        raise CompileError(f"invalid graph: row {missing} has no output node")
    declared_dtype(digraph)
    _warn_of_unknown_attributes(digraph)
    try:
        return (rows, columns), list(nx.topological_sort(digraph))
    except nx.NetworkXUnfeasible:
        raise CompileError(
            f"invalid graph: it has a cycle through node {nx.find_cycle(digraph)[0][0]!r}"
        ) from None


def declared_dtype(digraph: DiGraph) -> DType:
    return real_dtype(digraph.graph.get("dtype", "int64"))


def real_dtype(name: Any) -> DType:
    try:
        dtype: DType = np.dtype(name)
        if dtype.kind in "biuf" and dtype.itemsize <= 8:
            return dtype
    except (TypeError, ValueError, SyntaxError):
        pass
    raise CompileError(f"invalid graph: its dtype {name!r} is no real number type")


def _warn_of_unknown_attributes(digraph: DiGraph) -> None:
    """They may be harmless labels, but `weight=3` is a wrong matrix."""
    on_edges = {name for _, _, edge in digraph.edges(data=True) for name in edge} - _EDGE_ATTRIBUTES
    on_nodes = {
        name for node in digraph.nodes.values() for name in node.keys() - _NODE_ATTRIBUTES[node["op"]]
    }
    for names, place in (on_edges, "edge"), (on_nodes, "node"):
        if names:
            warnings.warn(
                f"ignored the {place} attribute {', '.join(sorted(map(repr, names)))}: a factor is the "
                "`value` of a mul node, and a minus is `sign=-1` on an edge",
                stacklevel=1,
            )


def _is_index(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0


def _node_problem(
    digraph: DiGraph, node: Hashable, attributes: dict[str, Any], seen: dict[str, set[int]]
) -> str:
    op = attributes.get("op")
    if not isinstance(op, str) or op not in _OPERANDS:
        return f"has op {op!r}; the ops are {', '.join(_OPERANDS)}"
    least, most, wanted = _OPERANDS[op]
    if not least <= len(digraph.pred[node]) <= most:
        return f"({op}) needs {wanted} but has {len(digraph.pred[node])}"
    if op == "output" and digraph.succ[node]:
        return "is an output, which nothing may read"
    if op in seen:
        index: Any = attributes.get("index")
        if not _is_index(index):
            return f"({op}) needs a non-negative integer index, not {index!r}"
        if index in seen[op]:
            return f"repeats {op} index {index}"
        seen[op].add(int(index))
    if op == "mul":
        value = attributes.get("value")
        integer = isinstance(value, int | np.integer) and abs(int(value)) < 2**63
        if not (integer or (isinstance(value, float | np.floating) and math.isfinite(value))):
            return f"(mul) needs a finite float or a 64-bit integer as its value, not {value!r}"
    return ""


def _edge_problem(digraph: DiGraph, node: Hashable) -> str:
    for operand, edge in digraph.pred[node].items():
        if not edge:
            continue
        if edge.get("sign", 1) not in (1, -1):
            return f"reads {operand!r} with sign {edge['sign']!r}; a sign is 1 or -1"
        if "table" in edge and not (_is_index(edge["table"]) and edge["table"] < 2**31):
            return (
                f"reads {operand!r} through table {edge['table']!r}; a table is a small non-negative integer"
            )
    return ""
