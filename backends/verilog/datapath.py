"""Writes a netlist as a module, stage by stage.

Each adder is an instance of one small module. Written as `+` in one module, chains of them are merged by
yosys into compressor trees, which take more LUTs than carry chains do.
"""

import textwrap
from typing import NamedTuple

from cse_compiler.ir.netlist import Netlist, bypassed_bits, delays_of, formula, hull_of, nodes_of, wire_names
from cse_compiler.ir.ranges import Interval

_ADDER = """\
// sum = a + b or a - b. The caller knows that it fits.
// verilator lint_off DECLFILENAME
module {name} #(
    parameter A_BITS = 1, parameter [0:0] A_SIGNED = 1'b1,
    parameter [7:0] OP = "+",
    parameter B_BITS = 1, parameter [0:0] B_SIGNED = 1'b1,
    parameter SUM_BITS = 1
) (
    input  wire [A_BITS-1:0] a,
    input  wire [B_BITS-1:0] b,
    output wire [SUM_BITS-1:0] sum
);
    // verilator lint_off UNUSED
    wire [SUM_BITS+A_BITS-1:0] long_a = {{{{SUM_BITS{{A_SIGNED & a[A_BITS-1]}}}}, a}};
    wire [SUM_BITS+B_BITS-1:0] long_b = {{{{SUM_BITS{{B_SIGNED & b[B_BITS-1]}}}}, b}};
    // verilator lint_on UNUSED
    assign sum = OP == "-" ? long_a[SUM_BITS-1:0] - long_b[SUM_BITS-1:0]
                           : long_a[SUM_BITS-1:0] + long_b[SUM_BITS-1:0];
endmodule
// verilator lint_on DECLFILENAME
"""


class _Wire(NamedTuple):
    name: str
    span: Interval

    def declared(self, kind: str) -> str:
        return f"{kind} {'signed ' * (self.span.low < 0)}[{self.span.bits - 1}:0] {self.name}"

    def field(self, low: int, count: int) -> str:
        """`count` bits from bit `low` up, with zeros below bit 0 and the sign above the top.

        For a signed t of 4 bits, field(-2, 8) is t << 2 in 8 bits: {{2{t[3]}}, t, 2'b0}.
        """
        bits, end = self.span.bits, low + count
        pieces = []
        if (above := end - max(bits, low)) > 0:
            pieces.append(f"{{{above}{{{self.name}[{bits - 1}]}}}}" if self.span.low < 0 else f"{above}'b0")
        if (first := max(low, 0)) < (stop := min(end, bits)):
            pieces.append(self.name if stop - first == bits else f"{self.name}[{stop - 1}:{first}]")
        if low < 0:
            pieces.append(f"{min(-low, count)}'b0")
        return pieces[0] if len(pieces) == 1 else f"{{{', '.join(pieces)}}}"


def input_bits_of(netlist: Netlist) -> int:
    return hull_of(netlist, "input").bits


def output_bits_of(netlist: Netlist) -> int:
    return hull_of(netlist, "output").signed_bits


def datapath_text(netlist: Netlist, name: str) -> str:
    """The module `name(clk, x, y)`, without `clk` if the latency is 0, and then its adder's module."""
    rows, columns = netlist.graph["shape"]
    ports = ["input  wire clk"] * bool(netlist.graph["latency"]) + [
        f"input  wire [{columns * input_bits_of(netlist) - 1}:0] x",
        f"output wire [{rows * output_bits_of(netlist) - 1}:0] y",
    ]
    body = "\n".join(f"    {line}".rstrip() for line in _Body(netlist, f"{name}_adder").lines())
    text = f"module {name} (\n    " + ",\n    ".join(ports) + f"\n);\n{body}\nendmodule\n"
    return f"{text}\n{_ADDER.format(name=f'{name}_adder')}" if nodes_of(netlist, "add") else text


class _Body:
    def __init__(self, netlist: Netlist, adder: str) -> None:
        self._netlist, self._nodes, self._adder = netlist, netlist.nodes, adder
        self._names = wire_names(netlist)
        self._unused = ["clk"] if netlist.graph["latency"] and not netlist.number_of_edges() else []

    def lines(self) -> list[str]:
        lines, latency = self._inputs(), self._netlist.graph["latency"]
        for stage in range(max(latency, 1)):
            lines += ["", f"// Stage {stage + 1} of {latency}"] if latency else [""]
            for node in self._names:
                if self._nodes[node]["op"] == "add" and self._nodes[node]["stage"] == stage:
                    lines += self._sum(node)
            lines += self._registers(stage)
        lines += ["", *self._outputs()]
        if self._unused:
            listed = textwrap.wrap(f"wire unused = &{{1'b0, {', '.join(self._unused)}}};", 100)
            lines += ["", "// y does not depend on these.", *listed]
        return lines

    def _wire(self, node: int, stage: int) -> _Wire:
        """The node as this stage sees it: t3 where it is made, and t3_d2 two registers later."""
        delay = stage - self._nodes[node]["stage"]
        return _Wire(self._names[node] + f"_d{delay}" * bool(delay), self._nodes[node]["range"])

    def _inputs(self) -> list[str]:
        lines, step = [], input_bits_of(self._netlist)
        for node in nodes_of(self._netlist, "input"):
            wire, low = self._wire(node, 0), step * self._nodes[node]["index"]
            if read := wire.span.bits if self._netlist.succ[node] else 0:
                lines.append(f"{wire.declared('wire')} = x[{low + read - 1}:{low}];")
            if read < step:
                self._unused.append(f"x[{low + step - 1}:{low + read}]")
        return lines

    def _sum(self, node: int) -> list[str]:
        """For t = a + (b << 3), t[2:0] is wired to a[2:0], and the adder makes the rest from a >> 3 and b."""
        operands, stage = self._nodes[node]["operands"], self._nodes[node]["stage"]
        total = self._wire(node, stage)
        low = min(bypassed_bits(operands), total.span.bits - 1)
        ports, shapes = [], []
        if len(operands) == 1:  # a negation is 0 − a
            ports, shapes = ["1'b0"], ["1, 0"]
        for operand in sorted(operands, key=lambda operand: -operand.sign):
            wire = self._wire(operand.node, stage)
            bits = max(wire.span.bits + operand.shift - low, 1)
            ports.append(wire.field(low - operand.shift, bits))
            shapes.append(f"{bits}, {int(wire.span.low < 0)}")
        op = "-" if any(operand.sign < 0 for operand in operands) else "+"
        upper, remark = total.span.bits - low, formula(operands, lambda read: self._wire(read, stage).name)
        lines = [
            f"{total.declared('wire')};  // {remark}, from {total.span.low} to {total.span.high}",
            f'{self._adder} #({shapes[0]}, "{op}", {shapes[1]}, {upper}) add_{total.name} '
            f"({', '.join(ports)}, {total.field(low, upper)});",
        ]
        if low:
            lines.append(
                f"assign {total.field(0, low)} = {self._wire(operands[0].node, stage).field(0, low)};"
            )
        return lines

    def _registers(self, stage: int) -> list[str]:
        held = [
            (self._wire(node, stage + 1), self._wire(node, stage))
            for node in self._names
            if 0 <= stage - self._nodes[node]["stage"] < delays_of(self._netlist, node)
        ]
        declarations = [f"{after.declared('reg')};" for after, _ in held]
        moves = [f"    {after.name} <= {before.name};" for after, before in held]
        return [*declarations, "always @(posedge clk) begin", *moves, "end"] if held else []

    def _outputs(self) -> list[str]:
        lines, bits = [], output_bits_of(self._netlist)
        for node in nodes_of(self._netlist, "output"):
            value, row = f"{bits}'b0", self._nodes[node]["index"]
            for operand in self._nodes[node]["operands"]:
                wire = self._wire(operand.node, self._nodes[node]["stage"])
                value = wire.field(-operand.shift, bits)
                if operand.shift < 0:
                    self._unused.append(wire.field(0, -operand.shift))
            lines.append(f"assign y[{(row + 1) * bits - 1}:{row * bits}] = {value};  // y{row}")
        return lines
