"""Gives each step between a model's first layer and its last a form in integers, where it has one."""

from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model import steps
from cse_compiler.model.graph import Model
from cse_compiler.model.requantization import ADDITION_HEADROOM
from cse_compiler.model.step import FLOAT32, INT32
from cse_compiler.quantization.filters import to_int8
from cse_compiler.quantization.int8.calibration import CODE_TYPE, Calibration, TensorCoding, keeps_coding
from cse_compiler.quantization.lines import ClampedLine
from cse_compiler.quantization.running import layers_of

_NO_STAGE = OutputStage()


class Converter:
    """Makes a new model, in which an old tensor may stand as it was, as codes, or as both."""

    def __init__(self, model: Model, calibration: Calibration) -> None:
        self.model, self.calibration, self.new = model, calibration, model.copy().finish(model.input)
        self.same = {model.input: model.input}
        self.coded: dict[str, tuple[str, TensorCoding]] = {}
        self.floats = {name for name in model.nx if model.type(name).dtype == FLOAT32}
        self.before_layers = {one for name in layers_of(model) for one in nx.ancestors(model.nx, name)}

    def converted(self) -> Model:
        for name in self.model.order():
            step, sources = self.model.step(name), self.model.inputs(name)
            if name == self.model.input:
                continue
            if not (self.floats.intersection([name, *sources]) and self._convert(name, step, *sources)):
                self._add_as_it_was(name, step, *map(self._as_it_was, sources))
        return self.new.finish(self._as_it_was(self.model.output))

    def _convert(self, name: str, step: Any, *sources: str) -> bool:
        """Whether it could. Only a layer starts on codes, so a normalization of the input stays in floats."""
        if isinstance(step, steps.Layer):
            return self._layer(name, step, *sources)
        if name not in self.before_layers or set(sources) <= self.floats - self.coded.keys():
            return False
        if isinstance(step, steps.Add):
            self._sum(name, *sources)
        elif isinstance(step, steps.Multiply):
            self._product(name, *sources)
        elif isinstance(step, steps.Concatenate | steps.Extreme):
            self._on_one_coding(name, step, *sources)
        elif isinstance(step, steps.Pool) and step.kind != "max":
            self._mean(name, step, *self._codes(*sources))
        elif keeps_coding(step):
            self._move(name, step, *self._codes(*sources))
        else:
            return bool(step.is_per_channel) and self._elementwise(name, step, *self._codes(*sources))
        return True

    def _layer(self, name: str, layer: steps.Layer, source: str) -> bool:
        line = ClampedLine.of(layer.stage)
        if source not in self.floats:  # it has codes already, and only its result is a float
            if line is not None and name in self.before_layers:
                self._add_staged(name, layer, line, self._as_it_was(source))
            return name in self.coded
        if source not in self.coded and (coding := self.calibration.coding_by_channel(source, layer)):
            x = self.new.add(steps.Quantize(*coding), self.same[source], name=f"{source}.quantize")
        else:
            x, coding = self._codes(source)
        matrix, sums = _int8_matrix(layer, line or ClampedLine(), coding, self.calibration.means[source])
        pad_value = np.ravel(coding.code_of(layer.pad_value, self.new.type(x).dtype))[0]
        integer = replace(layer, matrix=matrix, pad_value=int(pad_value))
        if line is None:
            floats = self.new.add(replace(integer, stage=sums.as_stage(FLOAT32)), x, name=f"{name}.sums")
            self._add_as_it_was(name, steps.Pointwise(layer.stage), floats)
        else:
            self._add_staged(name, integer, sums, x)
        return True

    def _sum(self, name: str, *sources: str) -> None:
        (a, first), (b, second) = map(self._codes, sources)
        unit = 2 * max(first.scale, second.scale) / ADDITION_HEADROOM
        stages = (coding.before(ClampedLine(1 / unit)).as_stage(INT32) for coding in (first, second))
        a_stage, b_stage = (replace(stage, offset=None, low=None, high=None) for stage in stages)
        self._add_staged(name, steps.QuantizedAdd(a_stage, b_stage, _NO_STAGE), ClampedLine(unit), a, b)

    def _product(self, name: str, *sources: str) -> None:
        (a, first), (b, second) = map(self._codes, sources)
        a_stage, b_stage = (OutputStage(bias=np.array(-coding.zero_point)) for coding in (first, second))
        line = ClampedLine(first.scale * second.scale)
        self._add_staged(name, steps.QuantizedMultiply(a_stage, b_stage, _NO_STAGE), line, a, b)

    def _on_one_coding(self, name: str, step: steps.Step, *sources: str) -> None:
        """For a step that picks from several tensors. Each is first brought to the coding of its result."""
        own, parts = self.calibration.coding(name), []
        for x, coding in map(self._codes, sources):
            if coding != own or self.new.type(x).dtype != CODE_TYPE:
                stage = own.stage_after(coding.before(ClampedLine()))
                x = self.new.add(steps.Pointwise(stage), x, name=f"{name}.part", **own._asdict())
            parts.append(x)
        self._add_coded(name, step, own, *parts)

    def _mean(self, name: str, pool: steps.Pool, x: str, coding: TensorCoding) -> None:
        """A mean has a narrower range than its terms, so it gets a scale of its own if its count is fixed."""
        if pool.kind == "average" and pool.window.is_padded and not pool.counts_pads:
            return self._move(name, pool, x, coding)
        if pool.window.is_padded:
            x = self.new.add(steps.Pad((*pool.window.pads, (0, 0)), coding.zero_point), x, name=f"{name}.pad")
        window = replace(pool.window, pads=((0, 0), (0, 0)))
        sums = self.new.add(steps.Pool("sum", window), x, name=f"{name}.sum")
        line = ClampedLine(1 / window.taps if pool.kind == "average" else 1)
        line = TensorCoding(coding.scale, coding.zero_point * window.taps).before(line)
        self._add_staged(name, steps.Pointwise(_NO_STAGE), line, sums)

    def _move(self, name: str, step: steps.Step, x: str, coding: TensorCoding) -> None:
        if isinstance(step, steps.Pad):
            step = replace(step, value=coding.code_of(step.value, self.new.type(x).dtype))
        self._add_coded(name, step, coding, x)

    def _elementwise(self, name: str, step: Any, x: str, coding: TensorCoding) -> bool:
        """A line is a requantization, or nothing at all. Any other function of a byte is a lookup table."""
        dtype, is_float = self.new.type(x).dtype, name in self.floats
        if (line := ClampedLine.of_step(step)) is not None:
            same = TensorCoding.equal_to(line := coding.before(line), dtype)
            if same and is_float and not any(self.calibration.pads(name)):
                self.coded[name] = x, same
            else:
                self._add_staged(name, steps.Pointwise(_NO_STAGE), line, x)
            return True
        varies_by_channel = step.has_stage or any(map(np.ndim, step.parameters.values()))
        if dtype.itemsize > 1 or varies_by_channel or not is_float:
            return False
        codes, own = np.arange(256) + np.iinfo(dtype).min, self.calibration.coding(name)
        values = step.evaluate(((codes - coding.zero_point) * coding.scale).astype(FLOAT32)[None])[0]
        self._add_coded(name, steps.Lookup(own.code_of(values).astype(CODE_TYPE)), own, x)
        return True

    def _add_staged(self, name: str, step: Any, line: ClampedLine, *inputs: str) -> None:
        """`line` takes the step's sums to the values of the old tensor."""
        if name in self.floats and name in self.before_layers:
            coding = self.calibration.coding(name)
            self._add_coded(name, replace(step, stage=coding.stage_after(line)), coding, *inputs)
        else:
            self._add_as_it_was(
                name, replace(step, stage=line.as_stage(self.model.type(name).dtype)), *inputs
            )

    def _add_coded(
        self, name: str, step: steps.Step, coding: TensorCoding, *inputs: str, suffix: str = ""
    ) -> None:
        self.coded[name] = self.new.add(step, *inputs, name=name + suffix, **coding._asdict()), coding

    def _add_as_it_was(self, name: str, step: steps.Step, *inputs: str) -> None:
        known = {key: self.model.nx.nodes[name].get(key) for key in TensorCoding._fields}
        self.same[name] = self.new.add(step, *inputs, name=name, **known)

    def _codes(self, name: str) -> tuple[str, TensorCoding]:
        if name not in self.floats:
            return self.same[name], TensorCoding(1.0, 0)
        if name not in self.coded:
            coding = self.calibration.coding(name)
            self._add_coded(name, steps.Quantize(*coding), coding, self.same[name], suffix=".quantize")
        return self.coded[name]

    def _as_it_was(self, name: str) -> str:
        if name not in self.same:
            codes, coding = self.coded[name]
            self.same[name] = self.new.add(steps.Dequantize(*coding), codes, name=f"{name}.dequantize")
        return self.same[name]


def _int8_matrix(
    layer: steps.Layer, line: ClampedLine, x: TensorCoding, mean: Array
) -> tuple[Any, ClampedLine]:
    """The matrix for codes of x, and the line that takes its sums to what `line` made of the old ones.

    The bias makes up for the rounding of the weights where x is at its mean.
    """
    groups = layer.groups
    scales, zeros, means = (np.resize(one, layer.matrix.shape[1]) for one in (*x, mean))
    weights = replace(layer, matrix=layer.matrix * scales).filters(groups)
    at_mean = line.bias + line.gain * (layer.matrix @ means)
    new = to_int8(np.reshape(line.gain, (-1, 1)) * weights, at_mean)
    matrix = layer.over_patches(new.codes.astype(CODE_TYPE), layer.taps, groups)
    bias = at_mean - new.scale * (matrix @ (means / scales + zeros))
    return matrix, replace(line, gain=new.scale, bias=bias)
