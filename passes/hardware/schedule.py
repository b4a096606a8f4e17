"""Gives each adder the clock stage that makes the fewest flip-flops in all.

A node of b bits in stage s, whose last reader is in stage e, costs b·(e − s). Every rule bounds a difference
of two stages, so the linear program has a whole optimum: this is minimum-area retiming. The inputs are in
stage 0, and the outputs leave from registers.
"""

import numpy as np
import scipy.optimize
import scipy.sparse

from cse_compiler.ir.netlist import Netlist, levels_of

_MOST_NODES_FOR_SIMPLEX = 3_000  # it is the slower by far on more


def schedule(netlist: Netlist, pipeline: int) -> Netlist:
    """At most `pipeline` adders lie between two registers; with 0 there are no registers."""
    latency = max(-(-levels_of(netlist) // pipeline), 1) if pipeline else 0
    netlist.graph["latency"] = latency
    for attributes in netlist.nodes.values():
        attributes["stage"] = latency if attributes["op"] == "output" else 0
    if latency > 1:
        for node, stage in zip(netlist, _cheapest_stages(netlist, pipeline, latency), strict=True):
            netlist.nodes[node]["stage"] = stage
    return netlist


def _cheapest_stages(netlist: Netlist, pipeline: int, latency: int) -> list[int]:
    """The unknowns are each node's stage, and then that of each node's last reader."""
    count, number = len(netlist), {node: index for index, node in enumerate(netlist)}
    rules = [(index, count + index, 0) for index in range(count)]  # earlier, later, and the least gap
    for read, reader in netlist.edges:
        rules += [(number[read], number[reader], 0), (number[reader], count + number[read], 0)]
    for node in netlist:
        if netlist.nodes[node]["op"] == "add":
            rules += [(number[far], number[node], 1) for far in _adders_before(netlist, node, pipeline)]
    earlier, later, gaps = np.array(rules).T
    unit = scipy.sparse.eye_array(2 * count, format="csr")
    bits = np.array([span.bits for _, span in netlist.nodes(data="range")])
    allowed = {"input": (0, 0), "add": (0, latency - 1), "output": (latency, latency)}
    solution = scipy.optimize.linprog(
        np.concatenate([-bits, bits]),
        unit[earlier] - unit[later],
        -gaps,
        bounds=[allowed[op] for _, op in netlist.nodes(data="op")] + [(0, latency)] * count,
        # Both end on a vertex, which is whole: the interior point method by its crossover.
        method="highs-ds" if count <= _MOST_NODES_FOR_SIMPLEX else "highs-ipm",
    )
    return [round(stage) for stage in solution.x[:count].tolist()]


def _adders_before(netlist: Netlist, node: int, distance: int) -> list[int]:
    reached = {node}
    for _ in range(distance):
        reached = {read for reader in reached for read in netlist.pred[reader]}
    return sorted(far for far in reached if netlist.nodes[far]["op"] == "add")
