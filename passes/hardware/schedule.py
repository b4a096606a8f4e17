"""Gives each adder the clock stage that makes the fewest flip-flops in all (minimum-area retiming).

A node of b bits in stage s, whose last reader is in stage e, is delayed in b·(e − s) flip-flops. Say that
t = x0 + x1 is read a stage after x comes in. With 8-bit inputs, adding early delays the 9 bits of t, and
adding late delays 16. But if others read x0 and x1 in that stage too, adding late costs nothing.

A linear program weighs all such choices at once. Each of its rules bounds the difference of two stages, and
such a program has an optimum in whole numbers.
"""

import numpy as np
import scipy.optimize
import scipy.sparse

from cse_compiler.ir.netlist import Netlist, levels_of, stage_bounds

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
    rules = [(index, count + index, 0) for index in range(count)]  # (a, b, gap) means a + gap ≤ b
    for read, reader in netlist.edges:
        rules += [(number[read], number[reader], 0), (number[reader], count + number[read], 0)]
    for node in netlist:  # a path of pipeline + 1 adders must cross a register
        if netlist.nodes[node]["op"] == "add":
            rules += [(number[far], number[node], 1) for far in _adders_before(netlist, node, pipeline)]
    earlier, later, gaps = np.array(rules).T
    unit = scipy.sparse.eye_array(2 * count, format="csr")
    bits = np.array([span.bits for _, span in netlist.nodes(data="range")])
    solution = scipy.optimize.linprog(
        np.concatenate([-bits, bits]),
        unit[earlier] - unit[later],
        -gaps,
        bounds=[stage_bounds(op, latency) for _, op in netlist.nodes(data="op")] + [(0, latency)] * count,
        # Both end on a vertex, which is whole: the interior point method by its crossover.
        method="highs-ds" if count <= _MOST_NODES_FOR_SIMPLEX else "highs-ipm",
    )
    return [round(stage) for stage in solution.x[:count].tolist()]


def _adders_before(netlist: Netlist, node: int, distance: int) -> list[int]:
    reached = {node}
    for _ in range(distance):
        reached = {read for reader in reached for read in netlist.pred[reader]}
    return sorted(far for far in reached if netlist.nodes[far]["op"] == "add")
