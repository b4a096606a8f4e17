"""The text form of a graph: one line for each `mul`, `add` and `output` node."""

import re
import warnings
from collections.abc import Hashable

import networkx as nx

from cse_compiler.base.errors import CompileError
from cse_compiler.base.limits import check_shape
from cse_compiler.ir.verifier import DiGraph, declared_dtype, verify

VERSION = 1

_HEADER = re.compile(r"graph\s+v(\d{1,9})\s+(\d{1,18})x(\d{1,18})\s+(\w+)", re.ASCII)
_STATEMENT = re.compile(r"(%\w+|y\d{1,18})\s*=\s*(?:(add|mul)\s+)?(.+)", re.ASCII)
_OPERAND = re.compile(r"(-?)\s*(%\w+|x\d{1,18})(?:\s*@(\d{1,9}))?", re.ASCII)


def format_graph(digraph: DiGraph) -> str:
    return format_part(digraph, verify(digraph)[0])


def format_part(digraph: DiGraph, shape: tuple[int, int]) -> str:
    """The same without verifying, so that some rows may be left out."""
    rows, columns = shape
    position = {node: index for index, node in enumerate(digraph)}
    names: dict[Hashable, str] = {}
    lines = [f"graph v{VERSION} {rows}x{columns} {declared_dtype(digraph).name}"]
    values = 0
    for node in nx.lexicographical_topological_sort(digraph, key=position.get):
        attributes = digraph.nodes[node]
        operands = ", ".join(
            ("-" if edge.get("sign") == -1 else "")
            + names[operand]
            + (f" @{edge['table']}" if "table" in edge else "")
            for operand, edge in digraph.pred[node].items()
        )
        if attributes["op"] == "input":
            names[node] = f"x{attributes['index']}"
        elif attributes["op"] == "output":
            lines.append(f"y{attributes['index']} = {operands or 0}")
        else:
            names[node], values = f"%{values}", values + 1
            if attributes["op"] == "mul":
                value = attributes["value"]
                operands += f", {value.item() if hasattr(value, 'item') else value!r}"
            lines.append(f"{names[node]} = {attributes['op']} {operands}")
    return "\n".join(lines) + "\n"


def parse_graph(text: str, from_file: bool = False) -> DiGraph:
    parser: _Parser | None = None
    for number, raw in enumerate(text.removeprefix("\ufeff").splitlines(), 1):
        line = raw.partition("#")[0].replace("\u2212", "-").strip()
        try:
            if line and parser is None:
                parser = _Parser(line)
            elif line and parser is not None:
                parser.statement(line)
        except CompileError as error:
            raise CompileError(f"line {number}: {error}") from None
    if parser is None:
        raise CompileError("the graph text is empty")
    verify(parser.digraph)
    parser.check_end(text, from_file)
    return parser.digraph


class _Parser:
    def __init__(self, header: str) -> None:
        if not (match := _HEADER.fullmatch(header)):
            raise CompileError(f"expected a header like 'graph v{VERSION} 2x3 int64', not {header[:60]!r}")
        if int(match[1]) != VERSION:
            raise CompileError(f"this is graph format {match[1]}, and this release reads {VERSION}; upgrade")
        shape = int(match[2]), int(match[3])
        check_shape(shape)
        self.digraph = nx.DiGraph(shape=shape, dtype=match[4])
        self._nodes: dict[str, int] = {}

    def statement(self, line: str) -> None:
        if not (match := _STATEMENT.fullmatch(line)):
            raise CompileError(
                f"expected '%name = add ...', '%name = mul ...' or 'yN = ...', not {line[:60]!r}"
            )
        name, op, operands = match[1], match[2], [part.strip() for part in match[3].split(",")]
        if name in self._nodes:
            raise CompileError(f"{name} is defined twice")
        if name.startswith("y"):
            if op or len(operands) != 1:
                raise CompileError(f"{name} takes one operand or 0; give the sum a %name first")
            self._define(name, [] if operands == ["0"] else operands, op="output", index=int(name[1:]))
        elif op == "mul" and len(operands) == 2:
            self._define(name, operands[:1], op="mul", value=_number(operands[1]))
        elif op == "add" and len(operands) >= 2:
            self._define(name, operands, op="add")
        else:
            raise CompileError(
                f"{name} must be 'add' of two or more operands, or 'mul' of an operand and a number"
            )

    def check_end(self, text: str, from_file: bool) -> None:
        """What we write ends in a line break. A cut elsewhere loses a row, or digits of the last name."""
        if not (last := re.search(r"\n *y\d+ *= *-? *(%\w+|x[1-9]\d*)\Z", text)):
            return
        name, columns = last[1], self.digraph.graph["shape"][1]
        longer = {
            other: node for other, node in self._nodes.items() if other.startswith(name) and other != name
        }
        unread = [other for other, node in longer.items() if not self.digraph.succ[node]]
        if name.startswith("x") and 10 * int(name[1:]) < columns:
            unread, longer = [], {f"{name}0": 0}
        if longer:
            doubt = (
                f"the text may be truncated: it stops at {name}, which could be the start of "
                f"{(unread or list(longer))[0]}; if it is whole, end it with a line break"
            )
            if from_file or unread:
                raise CompileError(doubt)
            warnings.warn(doubt, stacklevel=4)

    def _define(self, name: str, operands: list[str], **attributes: object) -> None:
        edges = dict(map(self._operand, operands))
        if len(edges) < len(operands):
            raise CompileError(f"{name} reads one operand twice; use mul")
        node = self._nodes[name] = len(self.digraph)
        self.digraph.add_node(node, **attributes)
        self.digraph.add_edges_from((operand, node, edge) for operand, edge in edges.items())

    def _operand(self, text: str) -> tuple[int, dict[str, int]]:
        if not (match := _OPERAND.fullmatch(text)):
            raise CompileError(f"{text[:60]!r} is no operand; expected something like x3, %7 or -%7")
        name = match[2]
        if name not in self._nodes:
            if not name.startswith("x"):
                raise CompileError(f"{name} is used before it is defined")
            self._define(name, [], op="input", index=int(name[1:]))
        edge = {"sign": -1} if match[1] else {}
        if match[3]:
            edge["table"] = int(match[3])
        return self._nodes[name], edge


def _number(text: str) -> float:
    try:
        return int(text) if re.fullmatch(r"[-+]?\d+", text) else float(text)
    except ValueError:
        raise CompileError(f"{text[:60]!r} is not a number") from None
