"""A model in PyTorch, in floats that count from each tensor's zero point.

Values are not rounded, since a step of 8 bits is small against what training changes. Coarser tensors are,
and the gradient passes straight through.
"""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import functional

from cse_compiler.base.errors import CompileError, option
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model import steps
from cse_compiler.model.graph import Model
from cse_compiler.model.numbers import limits, shrunk
from cse_compiler.model.step import FLOAT32
from cse_compiler.quantization.filters import Filters, zero_point_of
from cse_compiler.quantization.lines import ClampedLine
from cse_compiler.quantization.training.torch_steps import Forward, as_function, as_move, floats

Weights = Mapping[str, tuple[Tensor, Tensor]]  # each layer's, and its bias

_COARSE = 64  # levels


class Simulation:
    def __init__(self, model: Model) -> None:
        self.input_zero = zero_point_of(model, model.input)
        self.model, self._order = model, [name for name in model.order() if name != model.input]
        self.weights: dict[str, tuple[Tensor, Tensor]] = {}
        self._functions = {name: self._function(name) for name in self._order}

    def __call__(self, x: Tensor, weights: Weights) -> dict[str, Tensor]:
        """Every tensor. A layer that is not in `weights` has its own."""
        values, every = {self.model.input: x}, {**self.weights, **weights}
        for name in self._order:
            inputs = (values[source] for source in _sources(self.model, name))
            values[name] = self._functions[name](*inputs, *every.get(name, ()))
        return values

    def _function(self, name: str) -> Forward:
        model, step = self.model, self.model.step(name)
        zeros = [zero_point_of(model, source) for source in _sources(model, name)]
        if isinstance(step, steps.Layer):
            filters = Filters.of(model, name, _line_of(step.stage, name))
            self.weights[name] = floats(filters.weights), floats(filters.bias)
            product = _product(filters)
            clamp = self._ending(name, ClampedLine(1, 0, filters.low, filters.high))
            return lambda x, weights, bias: clamp(product(x, weights, bias))
        inner, line = _without_zero_points(step, name, zeros, model.type(_sources(model, name)[0]))
        line = line.clamped(*limits(model.type(name).dtype)).then(1, -zero_point_of(model, name))
        ending = self._ending(name, line)
        return lambda *inputs: ending(inner(*inputs))

    def _ending(self, name: str, line: ClampedLine) -> Forward:
        clamp = _applying(line)
        if self.model.type(name).dtype == FLOAT32 or np.max(line.high - line.low) >= _COARSE:
            return clamp
        return lambda v: (y := clamp(v)) + (y.round() - y).detach()


def _sources(model: Model, name: str) -> Sequence[str]:
    """A constant reads the input, for the number of samples."""
    return model.inputs(name) or [model.input]


def _without_zero_points(step: Any, name: str, zeros: list[int], x: Any) -> tuple[Forward, ClampedLine]:
    """A function of the simulated inputs, and the line that takes its result to the step's own."""
    same = ClampedLine(1, zeros[0])
    if step.is_elementwise and step.arity == 1 and (line := ClampedLine.of_step(step)):
        return lambda v: v, line.after(1, zeros[0])
    match step:
        case steps.QuantizedMultiply():
            first, second = map(_applying, _sides(step, name, zeros))
            return lambda a, b: first(a) * second(b), _line_of(step.stage, name)
        case steps.QuantizedAdd():
            return _sum(step, name, zeros)
        case steps.Pool():
            taps = step.window.taps if step.kind == "sum" else 1
            return _pool(step, zeros[0], x.shape), ClampedLine(1, zeros[0] * taps)
        case steps.Pad():
            pads = [side for pair in step.pads[::-1] for side in pair]
            return lambda v: functional.pad(v, pads, value=step.value - zeros[0]), same
        case steps.Lookup():
            return _interpolation(step.table, zeros[0] - np.iinfo(x.dtype).min), ClampedLine()
        case steps.QuantizedLogSoftmax():
            return lambda v: (v * step.input_scale).log_softmax(-1), ClampedLine(16, np.iinfo(x.dtype).max)
        case steps.QuantizedSoftmax():
            return lambda v: (v * step.input_scale).softmax(-1), ClampedLine(256, np.iinfo(x.dtype).min)
    if move := as_move(step):
        return move, same
    if (function := as_function(step)) is None:
        raise _no_gradient(name, "its thresholds" if step.has_stage else step.op)
    restorers = [_applying(ClampedLine(1, zero)) for zero in zeros]
    return lambda *inputs: function(*map(operator.call, restorers, inputs)), ClampedLine()


def _no_gradient(name: str, what: str) -> CompileError:
    return CompileError(
        f"tensor {name!r}: fine-tuning has no gradient for {what}; {option('effort', 0)} only rounds"
    )


def _line_of(stage: OutputStage, name: str) -> ClampedLine:
    if (line := ClampedLine.of(stage)) is None:
        raise _no_gradient(name, "its thresholds")
    return line


def _applying(line: ClampedLine) -> Forward:
    """Each pass over a tensor costs about as much as a small convolution, so idle ones are left out."""
    gain, bias, low, high = (floats(shrunk(np.asarray(part))) for part in vars(line).values())
    scales, shifts = bool((gain != 1).any()), bool(bias.abs().max() > 1e-6 * gain.abs().max())
    clamps = bool(low.isfinite().any() or high.isfinite().any())

    def apply(v: Tensor) -> Tensor:
        v = v * gain if scales else v
        v = v + bias if shifts else v
        if clamps and low.numel() == high.numel() == 1 and low < high:
            return functional.hardtanh(v, float(low), float(high))
        return v.clamp(low, high) if clamps else v

    return apply


def _product(filters: Filters) -> Forward:
    if (window := filters.layer.window) is None:
        return functional.linear
    (top, bottom), (left, right) = window.pads
    pad_value = filters.layer.pad_value - filters.x_zero
    pads_itself = window.pads == ((top, top), (left, left)) and not pad_value
    pads_itself = pads_itself and top < window.size[0] and left < window.size[1]
    # oneDNN's gradient of a strided 1×1 convolution writes past its buffer, so those pixels are picked here.
    skips, strides = (window.strides, (1, 1)) if window.taps == 1 else ((1, 1), window.strides)

    def convolve(x: Tensor, weights: Tensor, bias: Tensor) -> Tensor:
        x = x if pads_itself else functional.pad(x, (0, 0, left, right, top, bottom), value=pad_value)
        planes = x[:, :: skips[0], :: skips[1]].contiguous().permute(0, 3, 1, 2)
        kernels = weights.reshape(len(weights), *window.size, -1).permute(0, 3, 1, 2)
        pads = (top, left) if pads_itself else 0
        y = functional.conv2d(planes, kernels, bias, strides, pads, window.dilation, filters.groups)
        return y.permute(0, 2, 3, 1)

    return convolve


def _sides(step: Any, name: str, zeros: list[int]) -> list[ClampedLine]:
    pairs = zip((step.first, step.second), zeros, strict=True)
    return [_line_of(stage, name).after(1, zero) for stage, zero in pairs]


def _sum(step: steps.QuantizedAdd, name: str, zeros: list[int]) -> tuple[Forward, ClampedLine]:
    last = _line_of(step.stage, name)
    first, second = (_applying(side.then(last.gain)) for side in _sides(step, name, zeros))
    return lambda a, b: first(a) + second(b), ClampedLine(1, last.bias, last.low, last.high)


def _pool(step: steps.Pool, zero: int, shape: tuple[int, ...]) -> Forward:
    window, (rows, columns) = step.window, step.window.pads
    pad_value = -np.inf if step.kind == "max" else -zero * (step.kind == "sum" or step.counts_pads)
    counts = floats(step.counts(shape) if step.kind == "average" else 1)
    reach = [(size - 1) * gap + 1 for size, gap in zip(window.size, window.dilation, strict=True)]

    def pool(x: Tensor) -> Tensor:
        x = functional.pad(x, (0, 0, *columns, *rows), value=pad_value) if window.is_padded else x
        if step.kind == "max":
            y = functional.max_pool2d(x.permute(0, 3, 1, 2), window.size, window.strides, 0, window.dilation)
            return y.permute(0, 2, 3, 1)
        if x.shape[1:3] == window.size:
            return x.sum((1, 2), keepdim=True) / counts
        taps = x.unfold(1, reach[0], window.strides[0]).unfold(2, reach[1], window.strides[1])
        return taps[..., :: window.dilation[0], :: window.dilation[1]].sum((4, 5)) / counts

    return pool


def _interpolation(table: Any, zero_at: int) -> Forward:
    """The slope is taken over several entries, since neighbours in a rounded table are often equal."""
    values = floats(table)
    wide = np.pad(table.astype(np.float64), 4, mode="edge")
    slopes = floats((wide[8:] - wide[:-8]) / 8)

    def look_up(x: Tensor) -> Tensor:
        place = (x + zero_at).clamp(0, len(table) - 1)
        nearest = place.detach().round().long()
        return values[nearest] + slopes[nearest] * (place - nearest)

    return look_up
