"""A netlist as a graph for the pictures: one column for each adder level of each clock stage.

Besides the usual attributes, nodes get a `label` and a `column`, and the graph gets `registers`: the columns
that a rank of registers follows.
"""

from collections.abc import Sequence

import networkx as nx

from cse_compiler.ir.netlist import Netlist, Operand, nodes_of
from cse_compiler.ir.verifier import DiGraph


def staged_graph(netlist: Netlist, rows: Sequence[int] | None = None) -> DiGraph:
    outputs = nodes_of(netlist, "output")
    outputs = outputs if rows is None else [outputs[row] for row in rows]
    kept = set(outputs).union(*(nx.ancestors(netlist, node) for node in outputs))
    picture = nx.DiGraph(shape=netlist.graph["shape"], dtype="int64")
    places: dict[int, tuple[int, int]] = {}  # the stage, and the level within it
    for node in filter(kept.__contains__, netlist):
        held = netlist.nodes[node]
        before = [places[read][1] for read in netlist.pred[node] if places[read][0] == held["stage"]]
        level = {"input": 0, "add": max(before, default=0) + 1, "output": len(netlist)}[held["op"]]
        places[node] = held["stage"], level
        shown = {key: held[key] for key in ("op", "index", "stage") if key in held}
        label = _label(held["op"], held.get("index"), held["operands"], held["range"].bits)
        picture.add_node(node, **shown, bits=held["range"].bits, label=label)
        picture.add_edges_from((one.node, node, {"sign": one.sign}) for one in held["operands"])
    order = sorted(set(places.values()))
    nx.set_node_attributes(picture, {node: order.index(place) for node, place in places.items()}, "column")
    picture.graph["registers"] = [
        sum(stage <= done for stage, _ in order) - 1 for done in range(netlist.graph["latency"])
    ]
    return picture


def _label(op: str, index: int | None, operands: tuple[Operand, ...], bits: int) -> str:
    shift = f" ×{2 ** operands[-1].shift}" if operands and operands[-1].shift else ""
    if op == "add":
        return f"{'+' if all(one.sign > 0 for one in operands) else '−'}{shift} [{bits}]"
    return f"{'x' if op == 'input' else 'y'}{index}{shift}"
