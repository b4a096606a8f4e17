"""Places nodes in columns, from inputs on the left to outputs on the right."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import networkx as nx

from cse_compiler.ir.verifier import DiGraph

ROW_HEIGHT, MARGIN, TITLE_HEIGHT = 24, 44, 34
FILLS = {"input": "#d6e6f7", "mul": "#fdf0c8", "add": "#ffffff", "shared": "#cdeccf", "output": "#f8d9cc"}
PLUS_COLOUR, MINUS_COLOUR, REGISTER_COLOUR = "#7b8794", "#d1495b", "#9fc3e7"
_SWEEPS = 4


@dataclass(frozen=True)
class Placement:
    positions: dict[Hashable, tuple[float, float]]
    width: float
    height: float
    registers: list[float]  # where a rank of them crosses the picture


def label_of(attributes: dict[str, Any]) -> str:
    if "column" in attributes:
        return str(attributes["label"])
    if attributes["op"] == "mul":
        return (
            f"×{attributes['value']:.6g}"
            if isinstance(attributes["value"], float)
            else f"×{attributes['value']}"
        )
    return (
        "+"
        if attributes["op"] == "add"
        else f"{'x' if attributes['op'] == 'input' else 'y'}{attributes['index']}"
    )


def kind_of(digraph: DiGraph, node: Hashable) -> str:
    op: str = digraph.nodes[node]["op"]
    return "shared" if op == "add" and len(digraph.succ[node]) > 1 else op


def place_nodes(digraph: DiGraph) -> Placement:
    columns = _columns(digraph)
    span = ROW_HEIGHT * max(map(len, columns))
    heights: dict[Hashable, float] = {}

    def spread(column: list[Hashable]) -> None:
        heights.update({node: (rank + 0.5) * span / len(column) for rank, node in enumerate(column)})

    def pull(node: Hashable) -> float:
        near = [heights[other] for other in nx.all_neighbors(digraph, node)] or [heights[node]]
        return sum(near) / len(near)

    for column in columns:
        spread(column)
    totals = {} if "registers" in digraph.graph else _row_totals(digraph)
    heights.update({node: heights[output] for node, output in totals.items()})
    for column in columns[1 : -2 if totals else -1] * _SWEEPS:  # inputs and rows stay in order
        spread(sorted(column, key=pull))
    step = max(110, min(260, 1000 // len(columns)))
    positions = {
        node: (float(MARGIN + step * number), TITLE_HEIGHT + heights[node])
        for number, column in enumerate(columns)
        for node in column
    }
    registers = [MARGIN + step * (column + 0.5) for column in digraph.graph.get("registers", [])]
    return Placement(positions, 2 * MARGIN + step * (len(columns) - 1), TITLE_HEIGHT + span + 8, registers)


def _row_totals(digraph: DiGraph) -> dict[Hashable, Hashable]:
    """Each row's own sum, which stands next to its output."""
    edges = ((node, user) for node, user in digraph.edges if digraph.nodes[user]["op"] == "output")
    return {node: output for node, output in edges if kind_of(digraph, node) == "add"}


def staged_columns(digraph: DiGraph) -> list[list[Hashable]]:
    """Of a graph from `staged_graph`."""
    columns: dict[int, list[Hashable]] = {}
    for node, column in digraph.nodes(data="column"):
        columns.setdefault(column, []).append(node)
    return [columns[column] for column in sorted(columns)]


def _columns(digraph: DiGraph) -> list[list[Hashable]]:
    if "registers" in digraph.graph:
        return staged_columns(digraph)

    def of(op: str) -> list[Hashable]:
        return sorted(
            (node for node, kind in digraph.nodes(data="op") if kind == op),
            key=lambda node: digraph.nodes[node]["index"],
        )

    inputs, outputs = of("input"), of("output")
    totals = list(_row_totals(digraph))
    inner = digraph.subgraph(set(digraph) - {*inputs, *outputs, *totals})
    return [
        column
        for column in (inputs, *map(list, nx.topological_generations(inner)), totals, outputs)
        if column
    ]
