"""Absorbs the minus signs of the outputs.

An adder may hold its value or the negative: a − b becomes b − a, and its readers swap + and −. No adder can
subtract both operands, so one flip may force others. The cheapest flips are kept, and an output that no
flip can serve gets a negation of its own.
"""

from collections.abc import Iterator

import networkx as nx

from cse_compiler.ir.netlist import Netlist, Operand, levels_of, nodes_of
from cse_compiler.ir.ranges import Interval

_MAX_FLIPS = 12  # in one move
_MAX_TRIES = 200  # for one move
_EXTRA_LEVEL = 1000  # in adder bits


def absorb_signs(netlist: Netlist) -> Netlist:
    flips = _Flips(netlist)
    outputs = nodes_of(netlist, "output")
    while any([flips.improve(node) for node in outputs]):  # noqa: C419  each round visits them all
        pass
    return _rebuilt(netlist, flips)


class _Flips:
    def __init__(self, netlist: Netlist) -> None:
        self._netlist, self._nodes, self._levels = netlist, dict(netlist.nodes), levels_of(netlist)
        self.flipped: frozenset[int] = frozenset()

    def operands(self, node: int, move: frozenset[int] = frozenset()) -> tuple[Operand, ...]:
        def sign(one: int) -> int:
            return -1 if (one in self.flipped) != (one in move) else 1

        return tuple(
            Operand(read, shift, given * sign(node) * sign(read))
            for read, shift, given in self._nodes[node]["operands"]
        )

    def improve(self, output: int) -> bool:
        if not self._cost(output, frozenset()):
            return False
        best = min(self._moves(self._nodes[output]["operands"][0].node), key=self._change, default=None)
        if best is None or self._change(best) >= 0:
            return False
        self.flipped ^= best
        return True

    def _moves(self, start: int) -> Iterator[frozenset[int]]:
        """Small sets of flips that include `start` and leave every adder a plus."""
        moves = [frozenset([start])] if self._nodes[start]["op"] == "add" else []
        for tried, move in enumerate(moves):
            if tried == _MAX_TRIES:
                return
            stuck = next((node for node in self._touched(move) if self._has_no_plus(node, move)), None)
            if stuck is None:
                yield move
            elif len(move) < _MAX_FLIPS:
                ways = stuck, *self._netlist.pred[stuck]
                moves += [move | {way} for way in ways if way not in move and self._nodes[way]["op"] == "add"]

    def _touched(self, move: frozenset[int]) -> list[int]:
        return sorted(move.union(*(self._netlist.succ[node] for node in move)))

    def _has_no_plus(self, node: int, move: frozenset[int]) -> bool:
        return self._nodes[node]["op"] == "add" and all(one.sign < 0 for one in self.operands(node, move))

    def _change(self, move: frozenset[int]) -> int:
        return sum(self._cost(node, move) - self._cost(node, frozenset()) for node in self._touched(move))

    def _cost(self, node: int, move: frozenset[int]) -> int:
        """The adder bits that a minus on the first operand takes."""
        operands = self.operands(node, move)
        if not operands or operands[0].sign > 0:
            return 0
        if self._nodes[node]["op"] == "add":
            return operands[1].shift
        read = self._nodes[operands[0].node]
        return int(read["range"].bits + _EXTRA_LEVEL * (read["level"] == self._levels))


def _rebuilt(netlist: Netlist, flips: _Flips) -> Netlist:
    result = nx.DiGraph(**netlist.graph)
    negations: dict[int, int] = {}
    unused = max(netlist) + 1

    def add(node: int, **attributes: object) -> None:
        result.add_node(node, **attributes)
        result.add_edges_from((operand.node, node) for operand in result.nodes[node]["operands"])

    for node, given in netlist.nodes(data=True):
        changes = {"operands": (operands := flips.operands(node)), "range": given["range"]}
        if node in flips.flipped:
            changes["range"] = _negated(given["range"])
        if given["op"] == "output" and operands and operands[0].sign < 0:
            read, shift, _ = operands[0]
            level, span = result.nodes[read]["level"] + 1, _negated(result.nodes[read]["range"])
            if read not in negations:
                negations[read] = unused + len(negations)
                add(negations[read], op="add", operands=(Operand(read, 0, -1),), range=span, level=level)
            changes |= {"operands": (Operand(negations[read], shift, 1),), "level": level}
        add(node, **(given | changes))
    return result


def _negated(span: Interval) -> Interval:
    return Interval(-span.high, -span.low)
