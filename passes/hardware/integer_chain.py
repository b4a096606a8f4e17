"""Cuts an optimised model into what hardware computes, which is all integers, and the floats around that."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError, advice
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.ranges import Interval
from cse_compiler.ir.stage_values import staged_wide
from cse_compiler.model.graph import Model
from cse_compiler.model.step import FLOAT32, INT32
from cse_compiler.model.steps import Affine, Clip, Dequantize, Layer, Pointwise, Quantize, Reshape, Sigmoid

_MONOTONIC = Affine | Clip | Dequantize | Pointwise | Quantize | Reshape | Sigmoid
_OWN_FLOATS = ("factor", "addend", "divisor")


class Link(NamedTuple):
    """A layer is two links: its sums, and its stage as a `Pointwise`."""

    tensor: str
    step: Any
    shape: tuple[int, ...]  # of what it reads
    gives_floats: bool


@dataclass(frozen=True, eq=False)
class IntegerChain:
    """The port x holds (tensor − input_offset) / input_step, and the model gives y × factor + addend."""

    model: Model
    input_tensor: str  # the model's first of integers
    input_range: Interval  # on the port
    input_step: int
    input_offset: int
    links: list[Link]
    output_factor: Array
    output_addend: Array

    @property
    def inputs(self) -> int:
        return math.prod(self.model.type(self.input_tensor).shape)

    def evaluate(self, x: Array) -> Array:
        """From port to port, by the model's own steps."""
        return through(self.links, x * self.input_step + self.input_offset)


def through(links: list[Link], values: Array) -> Array:
    """From integers to integers, with each sample flat."""
    values = values.astype(INT32)  # it holds every type of tensor
    for link in links:
        with np.errstate(all="ignore"):
            values = link.step.evaluate(values.reshape(len(values), *link.shape))
    return values.reshape(len(values), -1).astype(np.int64)


def refusal(tensor: str, reason: str) -> CompileError:
    return CompileError(f"tensor {tensor!r} cannot be Verilog: {reason}")


def integer_chain(model: Model) -> IntegerChain:
    model.require_plain("Verilog")
    order = model.order()
    for name in order:
        if name != model.input:
            _require_supported(model, name)
    first = next((name for name in order if model.type(name).dtype != FLOAT32), None)
    if first is None:
        raise refusal(model.output, "the model has no integers; quantize its input")
    links = [link for name in order[order.index(first) + 1 :] for link in _links(model, name)]
    count = max((at + 1 for at, link in enumerate(links) if not link.gives_floats), default=0)
    factor, addend = _line(links[count:], model.type(model.output).shape)
    span = model.range(first)
    step = _spacing(model.step(first), span)
    offset = span.low if step > 1 else 0
    port = Interval((span.low - offset) // step, (span.high - offset) // step)
    return IntegerChain(model, first, port, step, offset, links[:count], factor, addend)


def _require_supported(model: Model, name: str) -> None:
    step = model.step(name)
    if not isinstance(step, Layer | _MONOTONIC):
        stop = advice("load_model(path, output=...)", "--output-tensor")
        raise refusal(name, f"it is made by {step.op}, not by a fully connected layer; {stop} stops earlier")
    if isinstance(step, Layer):
        x = model.type(model.inputs(name)[0])
        if step.window or math.prod(x.shape[:-1]) > 1:
            raise refusal(name, "its layer is a convolution, or reads several vectors of a sample")
        if x.dtype == FLOAT32:
            raise refusal(name, "its layer works in floats; quantize its input and its weights")


def _spacing(step: Any, span: Interval) -> int:
    """Of a quantizer's levels: 2 for −1 and +1, which then take one bit."""
    stage = step.stage if isinstance(step, Pointwise) else OutputStage()
    if stage.thresholds is None:
        return 1
    counts = np.arange(stage.thresholds.shape[1] + 1)[:, None]
    after = OutputStage(step=stage.step, offset=stage.offset, low=stage.low, high=stage.high)
    return max(int(np.gcd.reduce(staged_wide(after, counts).ravel() - span.low)), 1)


def _links(model: Model, name: str) -> list[Link]:
    step, x, y = model.step(name), model.type(model.inputs(name)[0]), model.type(name)
    if not isinstance(step, Layer | Pointwise):
        return [Link(name, step, x.shape, y.dtype == FLOAT32)]
    links = [Link(name, Layer(step.matrix), x.shape, False)] if isinstance(step, Layer) else []
    parts = _split(step.stage, x.dtype == FLOAT32) if y.dtype == FLOAT32 else (step.stage, None)
    return links + [
        Link(name, Pointwise(stage), y.shape, gives_floats)
        for stage, gives_floats in zip(parts, (False, True), strict=True)
        if stage is not None
    ]


def _split(stage: OutputStage, from_floats: bool) -> tuple[OutputStage | None, OutputStage]:
    """A stage that ends in floats, as one up to its last integers, if it has any, and the rest."""
    steps = stage.steps
    if "thresholds" in steps:
        count = steps.index("thresholds") + 1
    elif "rounding" in steps:
        count = len(steps)
    elif from_floats:
        return None, stage
    else:
        count = next((at for at, name in enumerate(steps) if name in _OWN_FLOATS), len(steps))
    head: dict[str, Any] = dict.fromkeys(steps[count:])
    rest: dict[str, Any] = dict.fromkeys(steps[:count])
    if "thresholds" in steps:  # a factor makes floats of the count, as the whole stage does
        rest["factor"] = np.ones(1, FLOAT32)
    return replace(stage, **head, dtype=INT32), replace(stage, **rest, dtype=FLOAT32)


def _line(links: list[Link], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The float steps at the end as one factor and one addend for each element."""
    line = np.stack([np.ones(shape), np.zeros(shape)])
    for link in links:
        line = line.reshape(2, *link.shape)
        for factor, addend in _linear_parts(link):
            line = np.stack([line[0] * factor, line[1] * factor + addend])
    return line[0].ravel(), line[1].ravel()


def _linear_parts(link: Link) -> list[tuple[Any, Any]]:
    step = link.step
    if isinstance(step, Reshape):
        return []
    if isinstance(step, Affine):
        return [(step.scale, step.bias)]
    if isinstance(step, Dequantize):
        return [(1, -step.zero_point), (step.scale, 0)]
    if not isinstance(step, Pointwise) or {"low", "high"} & {*step.stage.steps}:
        what = "clip" if isinstance(step, Pointwise) else step.op
        raise refusal(link.tensor, f"the model ends with a {what} of floats; quantize it, or stop before it")
    parts = []
    for name in step.stage.steps:
        values = getattr(step.stage, name).astype(np.float64)
        values = values if link.shape else values[0]
        is_added = name in ("bias", "addend", "offset")
        parts.append((1, values) if is_added else (1 / values if name == "divisor" else values, 0))
    return parts
