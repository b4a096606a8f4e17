"""What quantizing a model has cost and gained. All figures are those of compiled code."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.compiler.driver import compile
from cse_compiler.model.graph import Model
from cse_compiler.quantization.costs import LayerCost, NetworkCost
from cse_compiler.quantization.outputs import Head
from cse_compiler.quantization.running import layers_of
from cse_compiler.quantization.samples import Split


class LayerReport(NamedTuple):
    name: str
    density: float  # the share of its weights that are not zero
    levels: int  # the distinct codes among those
    cycles: tuple[int, int]  # before and after; 0 where the compiler drops the layer
    flash: tuple[int, int]


@dataclass(frozen=True, eq=False, repr=False)
class QuantizedModel:
    """Pairs are (before, after). Scores are for the held-out samples, and costs for one on `target`."""

    model: Model
    held_out: int
    agreement: float | None  # the share of samples that keep their class, for a classifier
    accuracy: tuple[float, float] | None  # None without labels
    relative_error: float  # ‖y − y before‖ / ‖y before‖, in real units
    target: str
    cycles: tuple[int, int]  # estimated
    flash: tuple[int, int]
    layers: list[LayerReport]
    augmentation: str | None  # how fine-tuning varied the samples; None if there was none

    @classmethod
    def of(
        cls,
        original: Model,
        model: Model,
        split: Split,
        costs: tuple[NetworkCost, NetworkCost],
        target: str,
        augmentation: str | None,
    ) -> "QuantizedModel":
        head, labels = Head.of(original), split.labels
        outputs = [compile(one)(split.held_out) for one in (original, model)]
        (old, new), (old_classes, new_classes) = map(head.real, outputs), map(head.classes, outputs)
        is_classifier = head.classifies or labels is not None
        return cls(
            model,
            len(split.held_out),
            _agreement(old_classes, new_classes) if is_classifier else None,
            None if labels is None else (_agreement(old_classes, labels), _agreement(new_classes, labels)),
            float(np.linalg.norm(new - old) / (np.linalg.norm(old) or 1)),
            target,
            (costs[0].cycles, costs[1].cycles),
            (costs[0].flash, costs[1].flash),
            [_layer_report(model, name, costs) for name in layers_of(model)],
            augmentation,
        )

    @property
    def speedup(self) -> float:
        """The estimated cycles before, over those after."""
        return self.cycles[0] / max(1, self.cycles[1])

    def __repr__(self) -> str:
        kept = (
            f"agreement {self.agreement:.1%}"
            if self.agreement is not None
            else f"relative error {self.relative_error:.3g}"
        )
        accuracy = ", accuracy {:.1%} -> {:.1%}".format(*self.accuracy) if self.accuracy else ""
        costs = "{:,} -> {:,} cycles, {:,} -> {:,} bytes".format(*self.cycles, *self.flash)
        return f"<QuantizedModel {kept}{accuracy} on {self.held_out} samples; {costs} on {self.target}>"


def _agreement(classes: Array, others: Array) -> float:
    return float(np.mean(classes == others))


def _layer_report(model: Model, name: str, costs: tuple[NetworkCost, NetworkCost]) -> LayerReport:
    layer = model.step(name)
    before, after = (cost.layers.get(name, LayerCost(0, 0)) for cost in costs)
    return LayerReport(
        name,
        layer.matrix.nnz * layer.groups / (layer.matrix.shape[0] * layer.matrix.shape[1]),
        len(np.unique(layer.matrix.data)),
        (before.cycles, after.cycles),
        (before.flash, after.flash),
    )
