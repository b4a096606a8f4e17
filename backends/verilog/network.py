"""What `emit` returns for a model in Verilog."""

import textwrap

import numpy as np
from numpy.typing import ArrayLike

from cse_compiler.backends.verilog.bench import bench_text
from cse_compiler.backends.verilog.code import VerilogFiles
from cse_compiler.backends.verilog.network_top import Top
from cse_compiler.base.arrays import Array
from cse_compiler.ir.netlist import nodes_of
from cse_compiler.model.steps import Layer, Pointwise, Quantize
from cse_compiler.passes.hardware.integer_chain import IntegerChain

_EXTREME_ROWS, _RANDOM_VECTORS = 8, 32  # of a test bench


class VerilogNetwork(VerilogFiles):
    """A module from a model's first tensor of integers to its last."""

    def __init__(self, name: str, chain: IntegerChain, top: Top) -> None:
        self.name, self._chain, self._top = name, chain, top
        self.inputs, self.outputs = chain.inputs, len(top.spans)
        self.input_tensor, self.input_range = chain.input_tensor, chain.input_range
        self.input_step, self.input_offset = chain.input_step, chain.input_offset
        self.output_factor, self.output_addend = chain.output_factor, chain.output_addend
        self.input_bits, self.output_bits = chain.input_range.bits, top.bits
        self.latency, self.comparators = top.latency, top.comparators
        self.adders = sum(len(nodes_of(netlist, "add")) for netlist in top.netlists)

    def encode(self, x: ArrayLike) -> Array:
        """The elements of the port x, as [sample, element], for a batch of the model's inputs."""
        values = np.asarray(self._chain.model.copy().finish(self.input_tensor).evaluate(x), np.int64)
        return (values.reshape(len(values), self.inputs) - self.input_offset) // self.input_step

    def decode(self, y: ArrayLike) -> Array:
        """The model's outputs for [sample, element] of the port y. Floats may differ in their last bits."""
        shape, dtype = self._chain.model.type(self._chain.model.output)
        return np.asarray(np.asarray(y) * self.output_factor + self.output_addend, dtype).reshape(-1, *shape)

    @property
    def text(self) -> str:
        (low, high), timing = self.input_range, "It is combinational."
        if self.latency:
            timing = f"It takes one x a clock; y follows {self.latency} rising edges later, from registers."
        sign = "two's complement" if low < 0 else "unsigned"
        paragraphs = [
            f"A fully connected network, in {self.adders} adders and {self.comparators} comparators.",
            f"Made by cse-compiler. {timing}",
            f"x: {self.inputs} elements of {self.input_bits} bits, {sign}. Each must lie in {low}..{high}, "
            "or y is wrong.",
            *self._input_meaning(),
            f"y: {self.outputs} elements of {self.output_bits} bits, two's complement.",
            *self._output_meaning(),
            "Element 0 is in the lowest bits, and a tensor's last axis runs fastest.",
        ]
        lines = [line for one in paragraphs for line in textwrap.wrap(one, 105, subsequent_indent="    ")]
        return "".join(f"// {line}\n" for line in lines) + self._top.text()

    def test_bench(self) -> str:
        """Random samples, and extremes of the first sums. The answers come from the model's own steps."""
        (low, high), random = self.input_range, np.random.default_rng(0)
        x = random.integers(low, high, (_RANDOM_VECTORS, self.inputs), endpoint=True)
        for layer in [link.step for link in self._chain.links if isinstance(link.step, Layer)][:1]:
            positive = layer.matrix[:_EXTREME_ROWS].toarray() > 0
            x = np.vstack([np.where(positive, high, low), np.where(positive, low, high), x])
        y = self._chain.evaluate(x)
        return bench_text(self.name, x.tolist(), y.tolist(), self.input_bits, self.output_bits, self.latency)

    def _input_meaning(self) -> list[str]:
        model = self._chain.model
        if self.input_tensor == model.input:
            return ["x is the model's input."]
        lines = [
            "The model begins with floats, and its first quantizer is NOT in this module: its levels are "
            f"x * {self.input_step} + {self.input_offset}. In Python, encode() of emit's result makes x."
        ]
        step = model.step(self.input_tensor)
        if model.inputs(self.input_tensor) != (model.input,):
            return lines
        if isinstance(step, Quantize):
            lines.append(
                f"A level is input / scale, rounded {step.rounding}, plus the zero point, and clamped. "
                f"Scale: {_listed(step.scale)}. Zero point: {_listed(step.zero_point)}."
            )
        elif isinstance(step, Pointwise) and step.stage.steps[0] == "thresholds":
            for column in np.transpose(np.asarray(step.stage.thresholds)):
                lines.append(f"The level changes where the input reaches {_listed(column)}.")
        return lines

    def _output_meaning(self) -> list[str]:
        if self._chain.model.type(self._chain.model.output).dtype.kind != "f":
            return ["y is the model's output."]
        return [
            "The model ends with floats, which are NOT in this module: its output is y * factor + addend.",
            f"factor: {_listed(self.output_factor)}",
            f"addend: {_listed(self.output_addend)}",
        ]

    def __repr__(self) -> str:
        return f"<VerilogNetwork {self.name}: {self.adders} adders, latency {self.latency}>"


def _listed(values: Array) -> str:
    """One number if all are the same."""
    flat = values.ravel()
    return ", ".join(f"{value:.9g}" for value in (flat[:1] if np.all(flat == flat[0]) else flat))
