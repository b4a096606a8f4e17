"""The integer model whose layers are to get new codes."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.progress import progress
from cse_compiler.model.graph import Model
from cse_compiler.model.source_file import SourceFile
from cse_compiler.quantization.filters import Filters, LayerCodes
from cse_compiler.quantization.lines import ClampedLine
from cse_compiler.quantization.outputs import Head
from cse_compiler.quantization.rounding import INT8, Rounder, Setting
from cse_compiler.quantization.running import affordable, layers_of, tensors_by_batch

Settings = Mapping[str, Setting]  # of the layers that do not stay as they are

_STATISTICS_PRODUCTS, _PROBE_PRODUCTS, _LEAST_SAMPLES = 2**30, 2**29, 32
_PROBE = Setting(0.5, (1,))


class Student:
    def __init__(self, model: Model, samples: Array, random: np.random.Generator) -> None:
        self.model, self.head, self._source = model, Head.of(model), SourceFile.of(model)
        self.samples = affordable(model, samples, _STATISTICS_PRODUCTS, _LEAST_SAMPLES)
        layers = {name: filters for name in layers_of(model) if (filters := self._filters(name))}
        sources = {name: model.inputs(name)[0] for name in layers}
        batches = [
            {name: tensors[source] for name, source in sources.items()}
            for tensors in tensors_by_batch(model, self.samples)
        ]
        self.rounders = {
            name: Rounder.of(filters, np.concatenate([batch[name] for batch in batches]), random)
            for name, filters in layers.items()
        }

    def rounded(self, settings: Settings) -> dict[str, LayerCodes]:
        return {name: self.rounders[name].rounded(one) for name, one in settings.items() if one != INT8}

    def with_codes(self, codes: Mapping[str, LayerCodes]) -> Model:
        model = self.model.copy()
        for name, new in codes.items():
            model.put(name, self.rounders[name].filters.with_codes(new), *model.inputs(name))
        return model

    def finished(self, codes: Mapping[str, LayerCodes]) -> Model:
        """As `with_codes`, but a TFLite file gets them too, and then rounds as its runtime does."""
        model = self.with_codes(codes)
        if self._source is None or not codes:
            return model
        from cse_compiler.readers.models.tflite.rewriting import NewWeights, rewritten

        layers = {name: NewWeights(model.step(name), new.scale, new.bias) for name, new in codes.items()}
        return rewritten(self._source, layers)

    def sensitivities(self, layers: Collection[str]) -> dict[str, float]:
        """The squared change of the logits when one layer is rounded, over the error of that layer's sums."""
        x = affordable(self.model, self.samples, _PROBE_PRODUCTS, _LEAST_SAMPLES // 2)

        def logits(model: Model) -> Array:
            values = np.concatenate([tensors[self.head.logits] for tensors in tensors_by_batch(model, x)])
            return np.asarray(self.head.centred(values.astype(np.float64)))

        original, found = logits(self.model), {}
        with progress("probing layers", len(layers), " layers", is_long=True) as bar:
            for name in layers:
                codes = self.rounded({name: _PROBE})
                change = np.mean((logits(self.with_codes(codes)) - original) ** 2) + 1e-6 * original.var()
                found[name] = change / (self.rounders[name].error(codes[name].weights) or 1)
                bar.update()
        return found

    def _filters(self, name: str) -> Filters | None:
        """None for a layer that must stay as it is. With a wide x, new codes could overflow its sums."""
        layer, x = self.model.step(name), self.model.type(self.model.inputs(name)[0])
        line = ClampedLine.of(layer.stage)
        if line is None or x.dtype.itemsize > 1 or not layer.matrix.nnz:
            return None
        filters = Filters.of(self.model, name, line)
        if self._source is None:
            return filters
        from cse_compiler.readers.models.tflite.rewriting import has_one_scale

        is_stored = name in self._source.operators
        return replace(filters, has_one_scale=has_one_scale(self._source, name)) if is_stored else None
