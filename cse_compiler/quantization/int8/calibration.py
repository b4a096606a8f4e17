"""Chooses the scale and the zero point of each float tensor."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cse_compiler.base.arrays import Array, DType
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.graph import Model
from cse_compiler.model.numbers import holds, limits, shrunk
from cse_compiler.model.step import FLOAT32
from cse_compiler.model.steps import Clip, Gather, Layer, Pad, Step
from cse_compiler.quantization.lines import ClampedLine
from cse_compiler.quantization.running import affordable, tensors_by_batch

CODE_TYPE = np.dtype(np.int8)
_PRODUCTS, _LEAST_SAMPLES = 2**32, 100
_LEAST_SCALE, _MOST_ZERO_POINT = 2.0**-60, 2**20
_WORTH_OWN_SCALES = 16  # how many times less noise they must leave
_CHANNEL_MARGIN = 1.25  # one channel shows less of its range on the samples than a whole tensor does


class TensorCoding(NamedTuple):
    """A code stands for scale × (code − zero_point)."""

    scale: Any
    zero_point: Any

    @classmethod
    def spanning(cls, *values: float) -> "TensorCoding":
        """Zero has a code, since pads and ReLUs need one."""
        low, high = min(0, *values), max(0, *values)
        scale = float(np.float32(max((high - low) / 255, _LEAST_SCALE) if high > low else 1))
        return cls(scale, round(-128 - low / scale))

    @classmethod
    def equal_to(cls, line: ClampedLine, dtype: DType) -> "TensorCoding | None":
        """The coding by which bytes of this type stand for what the line makes of them, if there is one."""
        gain = shrunk(np.asarray(line.gain))
        if dtype.itemsize > 1 or gain.ndim or gain <= 0:
            return None
        if (zero := shrunk(np.asarray(-line.bias / gain))).ndim:
            return None
        coding = cls(float(gain), round(float(zero)))
        ends = zip((line.low, line.high), limits(dtype), strict=True)
        has_clamp = any(np.any(coding.code_of(end, dtype) != limit) for end, limit in ends)
        is_whole = abs(zero - coding.zero_point) < 1e-3 and holds(dtype, coding.zero_point)
        return coding if is_whole and not has_clamp else None

    def code_of(self, value: Any, dtype: DType = CODE_TYPE) -> Any:
        return np.clip(np.rint(value / self.scale) + self.zero_point, *limits(dtype))

    def before(self, line: ClampedLine) -> ClampedLine:
        """The same line, of codes and no longer of real values."""
        return line.after(self.scale, -self.zero_point * self.scale)

    def stage_after(self, line: ClampedLine) -> OutputStage:
        """Gives the codes of what the line makes of an integer."""
        return line.then(1 / self.scale, self.zero_point).as_stage(CODE_TYPE, self.zero_point)


def keeps_coding(step: Step) -> bool:
    return step.only_moves or step.picks_maxima or isinstance(step, Pad | Gather)


class Calibration:
    def __init__(self, model: Model, samples: Array) -> None:
        seen: dict[str, list[Array]] = {name: [] for name in model.nx if model.type(name).dtype == FLOAT32}
        for tensors in tensors_by_batch(model, affordable(model, samples, _PRODUCTS, _LEAST_SAMPLES)):
            for name, batches in seen.items():
                values = tensors[name].reshape(-1, model.type(name).channels)
                if not np.isfinite(values).all():
                    raise CompileError(f"on these samples, tensor {name!r} is not finite")
                batches.append(np.array([values.min(0), values.max(0), values.mean(0, float)]))
        self._model = model
        self._ranges = {
            name: np.array([np.min(own, (0, 1)), np.max(own, (0, 1))]) for name, own in seen.items()
        }
        self.means = {name: np.mean(own, 0)[2] for name, own in seen.items()}  # of each channel

    def coding(self, name: str) -> TensorCoding:
        """No codes are spent on values that a clip is about to cut off."""
        model, ends = self._model, self._ranges[name]
        readers = list(model.nx.successors(name))
        while len(readers) == 1 and model.step(readers[0]).picks_maxima:
            readers = list(model.nx.successors(readers[0]))
        if len(readers) == 1 and isinstance(clip := model.step(readers[0]), Clip):
            ends = np.clip(ends, clip.low.min(), clip.high.max())
        return TensorCoding.spanning(ends.min(), ends.max(), *self.pads(name))

    def coding_by_channel(self, name: str, reader: Layer) -> TensorCoding | None:
        """Only where the channels differ as widely as the columns of a table can."""
        low, high = self._ranges[name]
        centre = 0 * low if reader.window and reader.window.is_padded else (low + high) / 2
        reach = np.maximum(high - centre, centre - low) * _CHANNEL_MARGIN
        scale = np.maximum(reach / 127, np.abs(centre) / _MOST_ZERO_POINT).clip(_LEAST_SCALE).astype(FLOAT32)
        gains = reader.matrix.astype(float).power(2).sum(axis=0).reshape(reader.taps, -1).sum(axis=0)
        noise, plain_noise = gains @ scale.astype(float) ** 2, gains.sum() * self.coding(name).scale ** 2
        if reader.pad_value or _WORTH_OWN_SCALES * noise >= plain_noise:
            return None
        return TensorCoding(scale.astype(float), np.rint(-centre / scale).astype(np.int64))

    def pads(self, name: str) -> Iterator[float]:
        """The values that later steps put around these codes."""
        for reader in self._model.nx.successors(name):
            step = self._model.step(reader)
            if isinstance(step, Layer | Pad):
                yield step.pad_value if isinstance(step, Layer) else step.value
            if keeps_coding(step):
                yield from self.pads(reader)
