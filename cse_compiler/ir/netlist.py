"""The adder graph as hardware: a networkx graph of two-input adders, with exact ranges and clock stages.

| node's op | attributes |
| --- | --- |
| input | `index`, `range` |
| add | `operands`, `range`. Two operands, of which the first has no shift; or one, which it negates |
| output | `index`, `range`, `operands`: one, or none for a row of zeros |

Every node also has `level`, the adders on its longest path, and `stage`, the registers on each path to it.
Nodes are listed in dependency order. The graph's own attributes are `shape` and `latency`.
"""

from typing import NamedTuple

from cse_compiler.ir.ranges import Interval
from cse_compiler.ir.verifier import DiGraph

Netlist = DiGraph


class Operand(NamedTuple):
    """sign × node × 2**shift."""

    node: int
    shift: int
    sign: int


def nodes_of(netlist: Netlist, op: str) -> list[int]:
    return [node for node, kind in netlist.nodes(data="op") if kind == op]


def hull_of(netlist: Netlist, op: str) -> Interval:
    lows, highs = zip(*(netlist.nodes[node]["range"] for node in nodes_of(netlist, op)), strict=True)
    return Interval(min(lows), max(highs))


def levels_of(netlist: Netlist) -> int:
    return int(max(level for _, level in netlist.nodes(data="level")))


def delays_of(netlist: Netlist, node: int) -> int:
    """The length of the one chain of registers that all readers of a node share."""
    stage = netlist.nodes[node]["stage"]
    return int(max((netlist.nodes[reader]["stage"] - stage for reader in netlist.succ[node]), default=0))


def bypassed_bits(operands: tuple[Operand, ...]) -> int:
    """The low bits that only the first operand has. Unless it is subtracted, they need no adder."""
    return operands[-1].shift if operands[0].sign > 0 else 0


def estimated_luts(netlist: Netlist) -> int:
    """One for each bit of an adder, up to the sign of its wider operand."""
    luts = 0
    for node in nodes_of(netlist, "add"):
        operands = netlist.nodes[node]["operands"]
        top = max(netlist.nodes[one.node]["range"].bits + one.shift for one in operands)
        luts += max(min(top, netlist.nodes[node]["range"].bits) - bypassed_bits(operands), 0)
    return luts


def flip_flops(netlist: Netlist) -> int:
    """As written. Synthesis merges the few that hold the same bit."""
    return sum(span.bits * delays_of(netlist, node) for node, span in netlist.nodes(data="range"))
