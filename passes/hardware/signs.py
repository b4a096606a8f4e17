"""Gets rid of the minus signs on the outputs, which would each cost an adder.

To *flip* an adder is to make it hold the negative of its value. Its readers then swap + and −:

    t0 = x0 − x1                  t0 = x1 − x0
    t1 = t0 + x2      becomes     t1 = x2 − t0
    y0 = −t0                      y0 = t0

No adder can subtract both operands. Had t1 been t0 − x2, it would have to flip too, so a *move* is a set of
flips. A move is made if it saves adder bits. An output that no move can help gets an adder that negates it.
"""

from collections.abc import Iterator

import networkx as nx

from cse_compiler.ir.netlist import Netlist, Operand, levels_of, nodes_of
from cse_compiler.ir.ranges import Interval

_MAX_FLIPS = 12  # in one move
_MAX_TRIES = 200  # for one move
_EXTRA_LEVEL = 1000  # what a negation costs, in adder bits, if it makes the netlist deeper


def absorb_signs(netlist: Netlist) -> Netlist:
    flips, outputs = _Flips(netlist), nodes_of(netlist, "output")
    while any([flips.improve(node) for node in outputs]):  # noqa: C419  each round visits them all
        pass
    return _rebuilt(netlist, flips)


class _Flips:
    def __init__(self, netlist: Netlist) -> None:
        self._netlist, self._nodes, self._levels = netlist, dict(netlist.nodes), levels_of(netlist)
        self.flipped: frozenset[int] = frozenset()

    def operands(self, node: int, move: frozenset[int] = frozenset()) -> tuple[Operand, ...]:
        """With the signs that they have after the flips so far, and after `move`."""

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
        """Small sets of flips that include `start` and leave every adder a plus.

        An adder that is left with two minus signs is mended by one more flip: of itself, or of an operand.
        """
        moves = [frozenset([start])] if self._nodes[start]["op"] == "add" else []
        for tried, move in enumerate(moves):
            if tried == _MAX_TRIES:
                return
            stuck = next((node for node in self._touched(move) if self._has_no_plus(node, move)), None)
            if stuck is None:
                yield move
            elif len(move) < _MAX_FLIPS:
                ways = stuck, *dict.fromkeys(one.node for one in self._nodes[stuck]["operands"])
                moves += [move | {way} for way in ways if way not in move and self._nodes[way]["op"] == "add"]

    def _touched(self, move: frozenset[int]) -> list[int]:
        return sorted(move.union(*(self._netlist.succ[node] for node in move)))

    def _has_no_plus(self, node: int, move: frozenset[int]) -> bool:
        return self._nodes[node]["op"] == "add" and all(one.sign < 0 for one in self.operands(node, move))

    def _change(self, move: frozenset[int]) -> int:
        return sum(self._cost(node, move) - self._cost(node, frozenset()) for node in self._touched(move))

    def _cost(self, node: int, move: frozenset[int]) -> int:
        """The adder bits that a minus on the first operand takes.

        In a − (b << 3), the low 3 bits are just those of a. In (b << 3) − a, they need the adder too.
        """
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
        result.add_node(node, **attributes | {"stage": 0})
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
