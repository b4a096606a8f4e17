"""The adder graph as hardware: a networkx graph of two-input adders, with exact ranges and clock stages.

| node's op | attributes |
| --- | --- |
| input | `index`, `range` |
| add | `operands`, `range`. Two operands, of which the first has no shift; or one, which it negates |
| output | `index`, `range`, `operands`: one, or none for a row of zeros |

Every node also has `level`, the adders on its longest path, and `stage`, the registers on each path to it.
Nodes are listed in dependency order. The graph's own attributes are `shape` and `latency`.
Until the pass `schedule` has run, the latency and all stages are 0.
"""

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from cse_compiler.ir.ranges import Interval
from cse_compiler.ir.rewrite import Draft
from cse_compiler.ir.sum_list import SumList
from cse_compiler.ir.verifier import DiGraph

Netlist = DiGraph
LinearForm = dict[int, Any]  # a linear form in x: for each column, an int or a Fraction


class Operand(NamedTuple):
    """sign × node × 2**shift."""

    node: int
    shift: int
    sign: int


def nodes_of(netlist: Netlist, op: str) -> list[int]:
    return [node for node, kind in netlist.nodes(data="op") if kind == op]


def wire_names(netlist: Netlist) -> dict[int, str]:
    """As in the Verilog: x0, x1, …, then the adders t0, t1, … stage by stage, then y0, y1, …"""
    adders = sorted(nodes_of(netlist, "add"), key=lambda node: netlist.nodes[node]["stage"])
    names = {node: f"x{netlist.nodes[node]['index']}" for node in nodes_of(netlist, "input")}
    names |= {node: f"t{number}" for number, node in enumerate(adders)}
    return names | {node: f"y{netlist.nodes[node]['index']}" for node in nodes_of(netlist, "output")}


def formula(operands: tuple[Operand, ...], name_of: Callable[[int], str]) -> str:
    """Such as (x1 << 3) - t0."""
    text = ""
    for node, shift, sign in sorted(operands, key=lambda operand: -operand.sign):
        shifted = f"({name_of(node)} {'<<' if shift > 0 else '>>'} {abs(shift)})" if shift else name_of(node)
        text += f" {'+' if sign > 0 else '-'} {shifted}"
    return text.removeprefix(" +").strip() or "0"


def netlist_text(netlist: Netlist) -> str:
    names, (rows, columns) = wire_names(netlist), netlist.graph["shape"]
    text = f"netlist {rows}x{columns}, latency {netlist.graph['latency']}\n"
    for node, name in names.items():
        held, (low, high) = netlist.nodes[node], netlist.nodes[node]["range"]
        value = "" if held["op"] == "input" else f" = {formula(held['operands'], names.__getitem__)}"
        text += f"{name + value:<24}  # {low}..{high}, level {held['level']}, stage {held['stage']}\n"
    return text


def linear_form_of(operands: tuple[Operand, ...], forms: Mapping[int, LinearForm]) -> LinearForm:
    """Of the sum of the operands, given those of the nodes that they read."""
    form: LinearForm = {}
    for node, shift, sign in operands:
        factor = sign << shift if shift >= 0 else Fraction(sign, 1 << -shift)
        for column, weight in forms[node].items():
            form[column] = form.get(column, 0) + factor * weight
    return form


def as_sum_list(netlist: Netlist, source: SumList, shift: int) -> SumList:
    """A sum for each adder. The netlist was made from `source`, with its outputs shifted left by `shift`."""
    summed = nodes_of(netlist, "output") + nodes_of(netlist, "add")
    signals = {node: signal for signal, node in enumerate(nodes_of(netlist, "input") + summed)}
    terms = [
        (owner, signals[one.node], one.shift, one.sign)
        for owner, node in enumerate(summed)
        for one in netlist.nodes[node]["operands"]
    ]
    owners, sources, shifts, signs = np.array(terms, np.int64).reshape(-1, 4).T
    types = (source.dtype, source.weights.dtype) if np.all(shifts < 63) else (np.dtype(np.float64),) * 2
    draft = Draft.empty(SumList.zero(source.rows, source.columns, *types))
    draft.new_sums(len(summed) - source.rows)
    draft.add(owners, sources, signs * 2.0 ** (shifts - shift * (owners < source.rows)))
    return draft.finish(inline=False)


def stage_bounds(op: str, latency: int) -> tuple[int, int]:
    """The first and the last stage for such a node. x is not registered, and y comes from registers."""
    return {"input": (0, 0), "add": (0, max(latency - 1, 0)), "output": (latency, latency)}[op]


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
