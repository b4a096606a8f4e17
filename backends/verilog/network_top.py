"""The top module of a network, which strings together adder modules and activations."""

from typing import NamedTuple

from cse_compiler.backends.verilog.datapath import datapath_text, input_bits_of, output_bits_of
from cse_compiler.ir.netlist import Netlist, nodes_of
from cse_compiler.ir.ranges import Interval
from cse_compiler.passes.hardware.activations import ActivationLogic, Ramp, Staircase


class _Bus(NamedTuple):
    name: str
    bits: int  # of an element
    spans: list[Interval]

    def element(self, index: int, bits: int) -> str:
        """Cut to `bits`, or extended: with its sign if it can be negative, and else with zeros."""
        low = index * self.bits
        kept = f"{self.name}[{low + min(bits, self.bits) - 1}:{low}]"
        fill = f"{self.name}[{low + self.bits - 1}]" if self.spans[index].low < 0 else "1'b0"
        return kept if bits <= self.bits else f"{{{{{bits - self.bits}{{{fill}}}}}, {kept}}}"

    def declared(self, kind: str = "wire") -> str:
        return f"{kind} [{self.bits * len(self.spans) - 1}:0] {self.name}"


def hull(spans: list[Interval]) -> Interval:
    return Interval(min(span.low for span in spans), max(span.high for span in spans))


class Top:
    """Each call adds a part, which reads what the last one gave."""

    def __init__(self, name: str, inputs: list[Interval], is_clocked: bool) -> None:
        self._name, self._is_clocked = name, is_clocked
        self._prefix = "step" if name.startswith("part") else "part"  # no signal may be named like its module
        self._x = self._bus = _Bus("x", hull(inputs).bits, inputs)
        self._lines: list[str] = []
        self._modules: list[str] = []
        self._unused: list[str] = []
        self._parts = 0
        self.netlists: list[Netlist] = []
        self.latency = self.comparators = 0

    @property
    def spans(self) -> list[Interval]:
        return self._bus.spans

    @property
    def bits(self) -> int:
        return self._bus.bits

    def add_sums(self, netlist: Netlist, title: str) -> None:
        part = self._begin(title)
        x, module = self._repacked(f"{part}_x", input_bits_of(netlist)), f"{self._name}_{part}"
        spans = [netlist.nodes[node]["range"] for node in nodes_of(netlist, "output")]
        self._bus = _Bus(f"{part}_y", output_bits_of(netlist), spans)
        clock = ".clk(clk), " * bool(netlist.graph["latency"])
        self._lines += [
            f"{self._bus.declared()};",
            f"{module} {part} ({clock}.x({x}), .y({self._bus.name}));",
        ]
        self._modules.append(datapath_text(netlist, module))
        self.netlists.append(netlist)
        self.latency += netlist.graph["latency"]

    def add_activations(self, activations: list[ActivationLogic], title: str, is_last: bool) -> None:
        """One for each element. A ramp's factor must be a power of two."""
        part, spans = self._begin(title), [one.span for one in activations]
        y = _Bus(f"{part}_y", hull(spans).signed_bits if is_last else hull(spans).bits, spans)
        self._lines.append(f"{y.declared()};")
        for index, one in enumerate(activations):
            name = f"{part}_v{index}"
            if isinstance(one, Ramp):
                value = self._ramp(one, index, name, y.bits)
            else:
                # Comparisons are signed, so an unsigned wire gets a 0 on top. In 8 bits, 200 would be −56.
                bits = self.bits + (self.spans[index].low >= 0)
                self._lines.append(f"wire signed [{bits - 1}:0] {name} = {self._bus.element(index, bits)};")
                self._unused += [name] * (not one.thresholds)
                self.comparators += len(one.thresholds)
                value = _choice(one, name, bits, y.bits)
            self._lines.append(f"assign {y.element(index, y.bits)} = {value};")
        self._bus = y
        if self._is_clocked:
            self._bus = y._replace(name=f"{part}_held")
            self._lines += [
                f"{self._bus.declared('reg')};",
                f"always @(posedge clk) {part}_held <= {y.name};",
            ]
            self.latency += 1

    def text(self) -> str:
        y = self._bus._replace(name="y")
        ports = ["input  wire clk"] * self._is_clocked
        ports += [self._x.declared("input  wire"), y.declared("output wire")]
        lines = [*self._lines, "", f"assign y = {self._bus.name};"]
        if self._unused:
            unused = ",\n        ".join(self._unused)
            lines += ["", "// y needs only some bits of these.", f"wire unused = &{{1'b0, {unused}}};"]
        body = "\n".join(f"    {line}".rstrip() for line in lines)
        top = f"module {self._name} (\n    " + ",\n    ".join(ports) + f"\n);{body}\nendmodule\n"
        return "\n".join(f"// verilator lint_off DECLFILENAME\n{one}" for one in [top, *self._modules])

    def _begin(self, title: str) -> str:
        self._parts += 1
        self._lines += ["", f"// {title}"]
        return f"{self._prefix}{self._parts}"

    def _repacked(self, name: str, bits: int) -> str:
        if bits == self.bits:
            return self._bus.name
        elements = ",\n        ".join(self._bus.element(at, bits) for at in reversed(range(len(self.spans))))
        self._lines.append(f"{_Bus(name, bits, self.spans).declared()} = {{{elements}}};")
        self._unused.append(self._bus.name)
        return name

    def _ramp(self, ramp: Ramp, index: int, name: str, y_bits: int) -> str:
        """The clamp tests the wire and not the sum, so that it need not wait for the adder.

        For (2·v + 5) >> 2 clamped to 0..7, v = −2 is the `least` to give 0, and v = 14 the first `beyond` 7.
        So y is 0 if v < −2, 7 if v ≥ 14, and else bits 2 and up of the sum.
        """
        (factor, addend, shift, (low, high)), span = ramp, self.spans[index]
        reach = span.magnitude * factor + abs(addend)
        bits = max(reach.bit_length() + 1, shift + y_bits, self.bits)  # the 1 is the sign
        product = f"({name} <<< {factor.bit_length() - 1})" if factor > 1 else name
        self._lines += [
            f"wire signed [{bits - 1}:0] {name} = {self._bus.element(index, bits)};",
            f"wire signed [{bits - 1}:0] {name}_sum = {product} + {_signed(addend, bits)};",
        ]
        self._unused.append(f"{name}_sum")
        value = f"{name}_sum[{shift + y_bits - 1}:{shift}]"
        least, beyond = (-((addend - (level << shift)) // factor) for level in (low, high + 1))
        for is_reached, test, level in (
            (span.low < least, f"< {_signed(least, bits)}", low),
            (span.high >= beyond, f">= {_signed(beyond, bits)}", high),
        ):
            if is_reached:
                value = f"{name} {test} ? {_level(level, y_bits)} : {value}"
                self.comparators += 1
        return value


def _choice(stairs: Staircase, name: str, bits: int, y_bits: int) -> str:
    """A balanced tree of comparisons with the levels as its leaves."""
    thresholds, levels = stairs
    if not thresholds:
        return _level(levels[0], y_bits)
    middle = len(thresholds) // 2
    upper = _choice(Staircase(thresholds[middle + 1 :], levels[middle + 1 :]), name, bits, y_bits)
    lower = _choice(Staircase(thresholds[:middle], levels[: middle + 1]), name, bits, y_bits)
    gap = "\n        " if len(thresholds) > 3 else " "
    return f"({name} >= {_signed(thresholds[middle], bits)} ? {upper}{gap}: {lower})"


def _level(value: int, bits: int) -> str:
    return f"{'-' * (value < 0)}{bits}'d{abs(value)}"


def _signed(value: int, bits: int) -> str:
    return f"{'-' * (value < 0)}{bits}'sd{abs(value)}"
