"""Turns each sum into a tree of two-input adders.

A value's level is the number of adders on its longest path from x. Operands at levels l fit in a tree that
ends at level L if Σ 2**l ≤ 2**L (Kraft's inequality). So levels 0, 0, 0 and 2 fit in level 3, as 7 ≤ 8.
That L is the sum's *deadline*. A shared sum gets the earliest one. Every row gets that of the deepest row,
since to end sooner gains nothing. Within the deadline, narrow operands go first, which keeps adders narrow.

No adder subtracts its first operand yet: −a + b is built as a − b, and whatever reads it takes the minus.
"""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import networkx as nx

from cse_compiler.base.errors import CompileError
from cse_compiler.ir.graph import Graph, plain_sums_of
from cse_compiler.ir.netlist import Netlist, Operand, linear_form_of, nodes_of
from cse_compiler.ir.ranges import Interval, form_range
from cse_compiler.passes.shift_add import signed_digits


class _Tree(NamedTuple):
    """The plan for a part of a sum: one term, or an adder of two smaller parts."""

    level: int
    size: float  # its largest magnitude, with the shift
    shift: int
    content: "Operand | tuple[_Tree, _Tree]"
    bits: int = 0  # of all its adders


_Order = Callable[[_Tree], tuple[float, float]]
_ORDERS: tuple[_Order, ...] = (  # each sum is planned in all of them, and the fewest adder bits win
    lambda part: (part.level, part.size),
    lambda part: (part.size, part.level),
    lambda part: (part.level, part.shift),
    lambda part: (part.size / 2.0**part.shift, part.shift),
)


def adder_trees(graph: Graph, inputs: Sequence[Interval], shift: int) -> Netlist:
    """`inputs` has a range for each column, and every output is shifted left by `shift`."""
    sum_list, builder = signed_digits(plain_sums_of(graph)), _NetlistBuilder(inputs)
    signals = [builder.unless_zero(Operand(column, 0, 1)) for column in range(sum_list.columns)]
    starts, sources, weights = sum_list.starts.tolist(), sum_list.sources.tolist(), sum_list.weights.tolist()

    def parts_of(index: int) -> list[_Tree]:
        terms = range(starts[index], starts[index + 1])
        return [builder.part(read, weights[term]) for term in terms if (read := signals[sources[term]])]

    for index in range(sum_list.shared):
        parts = parts_of(index)
        signals.append(builder.tree(parts, _earliest(parts)))
    rows = [parts_of(sum_list.shared + row) for row in range(sum_list.rows)]
    deadline = max(map(_earliest, rows))
    for row, parts in enumerate(rows):
        builder.output(row, builder.tree(parts, deadline), shift)

    netlist = builder.netlist
    for node in reversed(nodes_of(netlist, "add")):  # left over where a sum cancels to zero
        if not netlist.succ[node]:
            netlist.remove_node(node)
    netlist.graph.update(shape=(sum_list.rows, sum_list.columns), latency=0)
    return netlist


def _earliest(parts: list[_Tree]) -> int:
    return max(sum(1 << part.level for part in parts) - 1, 0).bit_length()


def _plan(parts: list[_Tree], deadline: int, order: _Order) -> _Tree:
    """Again and again, join the first two in this order that leave the deadline in reach.

    `slack` is 2**deadline − Σ 2**level. Joining two parts at one level keeps it. Joining levels 0 and 2
    turns 1 + 4 into 8, and so wastes 3.
    """
    waiting = sorted(parts, key=order)
    slack = (1 << deadline) - sum(1 << part.level for part in parts)
    while len(waiting) > 1:
        first, second, waste = next(
            (first, second, waste)
            for second in range(1, len(waiting))
            for first in range(second)
            if (waste := abs((1 << waiting[first].level) - (1 << waiting[second].level))) <= slack
        )
        b, a = waiting.pop(second), waiting.pop(first)
        bits = a.bits + b.bits + math.ceil(math.log2(max(a.size, b.size))) + 1 - max(a.shift, b.shift)
        joined = _Tree(max(a.level, b.level) + 1, a.size + b.size, min(a.shift, b.shift), (a, b), bits)
        bisect.insort(waiting, joined, key=order)
        slack -= waste
    return waiting[0]


class _NetlistBuilder:
    def __init__(self, inputs: Sequence[Interval]) -> None:
        self.netlist, self._inputs = nx.DiGraph(), inputs
        self._forms = {column: {column: 1} for column in range(len(inputs))}
        self._adders: dict[tuple[Operand, ...], int] = {}
        for column, span in enumerate(inputs):
            self.netlist.add_node(column, op="input", index=column, range=span, level=0, stage=0, operands=())

    def unless_zero(self, operand: Operand) -> Operand | None:
        return operand if self.netlist.nodes[operand.node]["range"].magnitude else None

    def part(self, signal: Operand, weight: float) -> _Tree:
        fraction, exponent = math.frexp(weight)
        if abs(fraction) != 0.5:
            raise CompileError(f"the graph has the factor {weight}, which is not fixed-point")
        term = Operand(signal.node, signal.shift + exponent - 1, signal.sign if weight > 0 else -signal.sign)
        read = self.netlist.nodes[term.node]
        return _Tree(read["level"], read["range"].magnitude * 2.0**term.shift, term.shift, term)

    def tree(self, parts: list[_Tree], deadline: int) -> Operand | None:
        if not parts:
            return None
        plans = (_plan(parts, deadline, order) for order in _ORDERS)
        return self._build(min(plans, key=lambda plan: (plan.bits, plan.level)))

    def output(self, row: int, total: Operand | None, shift: int) -> None:
        self._node((total._replace(shift=total.shift + shift),) if total else (), op="output", index=row)

    def _build(self, part: _Tree) -> Operand | None:
        if isinstance(part.content, Operand):
            return part.content
        a, b = map(self._build, part.content)
        if a is None or b is None:
            return a or b
        # The reader takes the first operand's shift and sign: −4a + 8b is −4·(a − 2b).
        a, b = sorted((a, b), key=lambda operand: (operand.shift, operand.node))
        operands = Operand(a.node, 0, 1), Operand(b.node, b.shift - a.shift, a.sign * b.sign)
        if operands not in self._adders:
            self._adders[operands] = self._node(operands, op="add")
        return self.unless_zero(a._replace(node=self._adders[operands]))

    def _node(self, operands: tuple[Operand, ...], **attributes: object) -> int:
        node = len(self.netlist)
        level = max((self.netlist.nodes[operand.node]["level"] for operand in operands), default=0)
        level += attributes["op"] == "add"
        self._forms[node] = linear_form_of(operands, self._forms)
        span = Interval(*map(int, form_range(self._forms[node], self._inputs)))
        self.netlist.add_node(node, operands=operands, range=span, level=level, stage=0, **attributes)
        self.netlist.add_edges_from((operand.node, node) for operand in operands)
        return node
