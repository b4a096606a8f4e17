"""Takes the floats of a model to int8, by the ranges that its tensors have on samples.

The scheme is TFLite's: a scale and a zero point for each tensor, and a scale for each row of weights. Floats
remain before the first layer and after the last, so the model's input and output keep their types.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model import steps
from cse_compiler.model.graph import Model
from cse_compiler.model.numbers import shrunk
from cse_compiler.model.requantization import ADDITION_HEADROOM
from cse_compiler.model.step import FLOAT32, INT32
from cse_compiler.passes.model.pipeline import optimize_model
from cse_compiler.quantization.filters import groups_of
from cse_compiler.quantization.lines import ClampedLine
from cse_compiler.quantization.rounding import to_int8
from cse_compiler.quantization.samples import affordable, layers_of, tensors_by_batch

_INT8 = np.dtype(np.int8)
_CALIBRATION_PRODUCTS, _LEAST_SAMPLES = 2**32, 100
_WORTH_OWN_SCALES = 16  # how many times less noise they must leave
_CHANNEL_MARGIN = 1.25  # one channel shows less of its range on the samples than a whole tensor does


class Coding(NamedTuple):
    scale: Any
    zero_point: Any

    @classmethod
    def spanning(cls, low: float, high: float) -> "Coding":
        """Zero has a code, since pads and ReLUs need one."""
        low, high = min(low, 0), max(high, 0)
        scale = float(np.float32(max((high - low) / 255, 2.0**-60) if high > low else 1))
        return cls(scale, round(-128 - low / scale))

    def code_of(self, value: Any) -> Any:
        return np.clip(np.rint(value / self.scale) + self.zero_point, -128, 127)

    def to_real(self, line: ClampedLine) -> ClampedLine:
        """The same line, of codes and no longer of real values."""
        return line.after(self.scale, -self.zero_point * self.scale)


def integer_model(given: Model, samples: Array) -> Model:
    model = optimize_model(given)
    ranges = _ranges(model, affordable(model, samples, _CALIBRATION_PRODUCTS, _LEAST_SAMPLES))
    return _Converter(model, ranges).converted()


def _ranges(model: Model, x: Array) -> dict[str, Array]:
    """The least and the most of each channel of each float tensor."""
    seen: dict[str, list[Array]] = {name: [] for name in model.order() if model.type(name).dtype == FLOAT32}
    for tensors in tensors_by_batch(model, x) if seen else ():
        for name, ends in seen.items():
            values = tensors[name].reshape(-1, model.type(name).channels)
            if not np.isfinite(values).all():
                raise CompileError(f"on these samples, tensor {name!r} is not finite")
            ends += [values.min(axis=0), values.max(axis=0)]
    return {name: np.array([np.min(ends, 0), np.max(ends, 0)], np.float64) for name, ends in seen.items()}


def _keeps_coding(step: Any) -> bool:
    return bool(step.only_moves or step.picks_maxima or isinstance(step, steps.Pad))


class _Converter:
    """Makes a new model, in which an old tensor may stand as it was, as codes, or as both."""

    def __init__(self, model: Model, ranges: dict[str, Array]) -> None:
        self.model, self.ranges, self.new = model, ranges, model.copy().finish(model.input)
        self.same = {model.input: model.input}
        self.coded: dict[str, tuple[str, Coding]] = {}
        self.before_layers = {one for name in layers_of(model) for one in nx.ancestors(model.nx, name)}

    def converted(self) -> Model:
        model = self.model
        for name in model.order():
            step, sources = model.step(name), model.inputs(name)
            has_floats = any(one in self.ranges for one in (name, *sources))
            if name == model.input or (has_floats and self._convert(name, step, *sources)):
                continue
            self.same[name] = self.new.add(
                step, *map(self._as_it_was, sources), name=name, **self._known(name)
            )
        return self.new.finish(self._as_it_was(model.output))

    def _convert(self, name: str, step: Any, *sources: str) -> bool:
        """Whether the step could be given a form in integers."""
        if isinstance(step, steps.Layer):
            return self._layer(name, step, *sources)
        if name not in self.before_layers or all(
            one in self.ranges and one not in self.coded for one in sources
        ):
            return False
        if isinstance(step, steps.Add):
            return self._sum(name, *sources)
        if len(sources) > 1:
            return False
        x, coding = self._codes(*sources)
        if isinstance(step, steps.Pool) and step.kind != "max":
            return self._mean(name, step, x, coding)
        if _keeps_coding(step):
            step = replace(step, value=coding.code_of(step.value)) if isinstance(step, steps.Pad) else step
            self.coded[name] = self.new.add(step, x, name=name, **coding._asdict()), coding
            return True
        return bool(step.is_per_channel) and self._elementwise(name, step, x, coding)

    def _layer(self, name: str, layer: steps.Layer, source: str) -> bool:
        line = ClampedLine.of(layer.stage)
        if source not in self.ranges:
            if line is not None and name in self.before_layers:
                self._add_staged(name, layer, self._as_it_was(source), line)
            return name in self.coded
        x, coding = self.coded.get(source) or self._by_channel(source, layer) or self._codes(source)
        groups, sums = groups_of(layer), line or ClampedLine()
        scales, zeros = (np.resize(one, layer.matrix.shape[1]) for one in coding)
        weights = replace(layer, matrix=layer.matrix * scales).filters(groups) * np.reshape(
            sums.gain, (-1, 1)
        )
        new = to_int8(weights, sums.bias - sums.gain * (layer.matrix @ (scales * zeros)))
        matrix = layer.over_patches(new.codes.astype(np.int8), layer.taps, groups)
        pad_value = int(np.ravel(coding.code_of(layer.pad_value))[0])
        sums = replace(sums, gain=new.scale, bias=sums.bias - new.scale * (matrix @ zeros))
        integer = replace(layer, matrix=matrix, pad_value=pad_value)
        if line is None:
            floats = self.new.add(replace(integer, stage=sums.as_stage(FLOAT32)), x, name=f"{name}.sums")
            self.same[name] = self.new.add(
                steps.Pointwise(layer.stage), floats, name=name, **self._known(name)
            )
        else:
            self._add_staged(name, integer, x, sums)
        return True

    def _sum(self, name: str, *sources: str) -> bool:
        (a, first), (b, second) = map(self._codes, sources)
        unit = 2 * max(first.scale, second.scale) / ADDITION_HEADROOM
        sides = (one.to_real(ClampedLine(1 / unit)).as_stage(INT32) for one in (first, second))
        unclamped = (replace(stage, offset=None, low=None, high=None) for stage in sides)
        self._add_staged(name, steps.QuantizedAdd(*unclamped, OutputStage()), a, ClampedLine(unit), b)
        return True

    def _mean(self, name: str, pool: steps.Pool, x: str, coding: Coding) -> bool:
        """A mean has a narrower range than its terms, and so gets a scale of its own."""
        if pool.kind == "average" and pool.window.is_padded and not pool.counts_pads:
            self.coded[name] = self.new.add(pool, x, name=name, **coding._asdict()), coding
            return True
        if pool.window.is_padded:
            x = self.new.add(steps.Pad((*pool.window.pads, (0, 0)), coding.zero_point), x, name=f"{name}.pad")
        window = replace(pool.window, pads=((0, 0), (0, 0)))
        sums = self.new.add(steps.Pool("sum", window), x, name=f"{name}.sum")
        line = ClampedLine(1 / window.taps if pool.kind == "average" else 1)
        line = Coding(coding.scale, coding.zero_point * window.taps).to_real(line)
        self._add_staged(name, steps.Pointwise(OutputStage()), sums, line)
        return True

    def _elementwise(self, name: str, step: Any, x: str, coding: Coding) -> bool:
        is_byte = self.new.type(x).dtype.itemsize == 1
        if (line := ClampedLine.of_step(step)) is not None:
            line = coding.to_real(line)
            if is_byte and name in self.ranges and not any(self._pads(name)) and (same := self._unchanged(x, line)):
                self.coded[name] = x, same
            else:
                self._add_staged(name, steps.Pointwise(OutputStage()), x, line)
            return True
        if (
            not is_byte
            or name not in self.ranges
            or step.has_stage
            or any(map(np.ndim, step.parameters.values()))
        ):
            return False
        codes, own = np.arange(256) + np.iinfo(self.new.type(x).dtype).min, self._coding(name)
        values = step.evaluate(((codes - coding.zero_point) * coding.scale).astype(FLOAT32)[None])[0]
        table = steps.Lookup(own.code_of(values).astype(_INT8))
        self.coded[name] = self.new.add(table, x, name=name, **own._asdict()), own
        return True

    def _unchanged(self, x: str, line: ClampedLine) -> Coding | None:
        """The coding by which x's own codes stand for the line's result, if there is one."""
        gain, zero = (
            shrunk(np.asarray(line.gain)),
            shrunk(np.asarray(-line.bias / np.where(line.gain, line.gain, 1))),
        )
        if gain.ndim or zero.ndim or gain <= 0 or self.new.type(x).dtype != _INT8:
            return None
        coding = Coding(float(gain), round(float(zero)))
        has_clamp = np.any(coding.code_of(line.low) > -128) or np.any(coding.code_of(line.high) < 127)
        is_whole = abs(zero - coding.zero_point) < 1e-3 and -128 <= coding.zero_point <= 127
        return coding if is_whole and not has_clamp else None

    def _add_staged(self, name: str, step: Any, x: str, line: ClampedLine, *others: str) -> None:
        """`line` takes the step's sums to the values of the old tensor."""
        dtype, known = self.model.type(name).dtype, self._known(name)
        if becomes_codes := dtype == FLOAT32 and name in self.before_layers:
            coding = self._coding(name)
            dtype, known, line = _INT8, coding._asdict(), line.then(1 / coding.scale, coding.zero_point)
        stage = line.as_stage(dtype, known["zero_point"] if becomes_codes else 0)
        made = self.new.add(replace(step, stage=stage), x, *others, name=name, **known)
        if becomes_codes:
            self.coded[name] = made, coding
        else:
            self.same[name] = made

    def _coding(self, name: str) -> Coding:
        """No codes are spent on values that a clip is about to cut off."""
        (low, high), readers = self.ranges[name], list(self.model.nx.successors(name))
        while len(readers) == 1 and self.model.step(readers[0]).picks_maxima:
            readers = list(self.model.nx.successors(readers[0]))
        if len(readers) == 1 and isinstance(clip := self.model.step(readers[0]), steps.Clip):
            low, high = np.clip([low, high], clip.low.min(), clip.high.max())
        return Coding.spanning(min([low.min(), *self._pads(name)]), max([high.max(), *self._pads(name)]))

    def _pads(self, name: str) -> Iterator[float]:
        """The values that later steps put around these codes."""
        for reader in self.model.nx.successors(name):
            step = self.model.step(reader)
            if isinstance(step, steps.Layer | steps.Pad):
                yield step.pad_value if isinstance(step, steps.Layer) else step.value
            if _keeps_coding(step):
                yield from self._pads(reader)

    def _codes(self, name: str) -> tuple[str, Coding]:
        if name not in self.ranges:
            return self.same[name], Coding(1.0, 0)
        if name not in self.coded:
            coding = self._coding(name)
            self.coded[name] = self._quantized(name, coding, **coding._asdict()), coding
        return self.coded[name]

    def _by_channel(self, name: str, layer: steps.Layer) -> tuple[str, Coding] | None:
        """With a scale for each channel, where those differ as widely as the columns of a table can."""
        low, high = self.ranges[name]
        centre = 0 * low if layer.window and layer.window.is_padded else (low + high) / 2
        reach = np.maximum(high - centre, centre - low) * _CHANNEL_MARGIN
        scale = (
            np.maximum(np.maximum(reach / 127, np.abs(centre) / 2**12), 2.0**-60)
            .astype(FLOAT32)
            .astype(float)
        )
        gains = layer.matrix.astype(np.float64).power(2).sum(axis=0).reshape(layer.taps, -1).sum(axis=0)
        if layer.pad_value or _WORTH_OWN_SCALES * (gains @ scale**2) >= gains.sum() * self._coding(name).scale ** 2:
            return None
        coding = Coding(scale, np.rint(-centre / scale).astype(np.int64))
        return self._quantized(name, coding), coding

    def _quantized(self, name: str, coding: Coding, **known: Any) -> str:
        return self.new.add(steps.Quantize(*coding), self.same[name], name=f"{name}.quantize", **known)

    def _as_it_was(self, name: str) -> str:
        if name not in self.same:
            codes, coding = self.coded[name]
            self.same[name] = self.new.add(steps.Dequantize(*coding), codes, name=f"{name}.dequantize")
        return self.same[name]

    def _known(self, name: str) -> dict[str, Any]:
        return {key: self.model.nx.nodes[name].get(key) for key in ("scale", "zero_point")}
