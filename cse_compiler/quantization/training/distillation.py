"""Fine-tunes the rounded layers until the model answers as it did before. It needs no labels."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from cse_compiler.base.arrays import Array
from cse_compiler.base.progress import progress
from cse_compiler.quantization.augmentation import Augmentation
from cse_compiler.quantization.filters import LayerCodes
from cse_compiler.quantization.rounding import INT8
from cse_compiler.quantization.running import affordable, layers_of
from cse_compiler.quantization.student import Settings, Student
from cse_compiler.quantization.training.simulation import Simulation
from cse_compiler.quantization.training.torch_steps import floats
from cse_compiler.quantization.training.weights import TrainedLayer

_STEPS, _BATCH, _WARM_UP = 4000, 32, 30
_RATE, _FINE_RATE = 0.004, 0.0015  # for the weights behind few codes; for all else
_TEMPERATURE = 3.0
_FIXED_FROM = 0.9  # of the steps. From there the codes stay, and the rest settles around them
_PULL = 2.0  # towards the codes, at the end. Without it, weights near a border flip to and fro
_PRODUCTS_AT_ONCE, _MOST_AT_ONCE, _VALIDATION_SHARE = 2**32, 256, 0.15
_FULL_CODE = 64  # a layer with only smaller codes has few values already, and training would undo that


def fine_tuned(
    student: Student, settings: Settings, x: Array, effort: float, random: np.random.Generator
) -> tuple[dict[str, LayerCodes], str]:
    """Each layer's codes, and the augmentation in words."""
    probed = affordable(student.model, x, _PRODUCTS_AT_ONCE, _BATCH)[:_MOST_AT_ONCE]
    teacher, steps = _Teacher(student, probed), math.ceil(effort * _STEPS)
    augmentation = Augmentation.harmless_to(teacher.logits, probed)
    if augmentation.mixes:
        layers = _trained(teacher, settings, x, augmentation, steps, random)
    else:  # whether mixing helps a table is found only by trying both
        validation, x = np.split(x, [min(len(probed), math.ceil(_VALIDATION_SHARE * len(x)))])
        trials = [
            (one, _trained(teacher, settings, x, one, steps, random))
            for one in (augmentation, replace(augmentation, mixes=True))
        ]
        with torch.no_grad():
            augmentation, layers = min(
                trials, key=lambda trial: float(teacher.losses(validation, trial[1])[0])
            )
    return {name: layer.result() for name, layer in layers.items()}, str(augmentation)


class _Teacher:
    """The model before rounding, and how far a student is from it."""

    def __init__(self, student: Student, x: Array) -> None:
        self.student, self.head, model = student, student.head, student.model
        self.simulation = Simulation(model.copy().finish(self.head.logits))
        # The last features before any pooling tell more about a sample than a few logits do.
        (self.features,) = model.inputs(layers_of(model)[-1])
        while (step := model.step(self.features)).only_moves or step.op == "pool":
            (self.features,) = model.inputs(self.features)
        tensors = self._original(x)
        self.variances = {
            name: float(tensors[name].var(0).mean()) or 1.0 for name in (self.features, self.head.logits)
        }

    def logits(self, x: Array) -> Array:
        return np.asarray(self.head.centred(self._original(x)[self.head.logits].numpy()))

    def losses(self, x: Array, layers: dict[str, TrainedLayer]) -> tuple[Tensor, Tensor]:
        """Of the output, and of the features."""
        wanted = self._original(x)
        got = self.simulation(
            wanted[self.student.model.input], {name: one.weights() for name, one in layers.items()}
        )

        def distance(name: str) -> Tensor:
            return functional.mse_loss(got[name], wanted[name]) / self.variances[name]

        if self.head.logit_scale is None:
            return _TEMPERATURE**2 * distance(self.head.logits), distance(self.features)
        ours, theirs = (
            (tensors[self.head.logits] * (self.head.logit_scale / _TEMPERATURE)).log_softmax(-1)
            for tensors in (got, wanted)
        )
        divergence = (theirs.exp() * (theirs - ours)).sum(-1).mean()
        return _TEMPERATURE**2 * divergence, distance(self.features)

    @torch.no_grad()
    def _original(self, x: Array) -> dict[str, Tensor]:
        return self.simulation(floats(np.ascontiguousarray(x)) - self.simulation.input_zero, {})


@torch.enable_grad()
def _trained(
    teacher: _Teacher,
    settings: Settings,
    x: Array,
    augmentation: Augmentation,
    steps: int,
    random: np.random.Generator,
) -> dict[str, TrainedLayer]:
    layers = {
        name: TrainedLayer(rounder, settings.get(name, INT8))
        for name, rounder in teacher.student.rounders.items()
        if name in settings or abs(rounder.filters.layer.matrix.astype(np.int64)).max() >= _FULL_CODE
    }
    rounded = [one for one in layers.values() if one.is_rounded]
    others = [one.latent for one in layers.values() if not one.is_rounded]
    others += [parameter for one in layers.values() for parameter in (one.log_gain, one.shift)]
    groups = [{"params": [one.latent for one in rounded], "lr": _RATE}, {"params": others, "lr": _FINE_RATE}]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)
    rates = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda at: min(1, (at + 1) / _WARM_UP) * (1 - at / steps)
    )
    with progress("fine-tuning", steps, " steps", is_long=True) as bar:
        for done in np.arange(steps) / steps:
            for layer in rounded if done < _FIXED_FROM else ():
                layer.round()
            batch = augmentation(x[random.integers(len(x), size=_BATCH)].astype(np.float32), random)
            output, features = teacher.losses(batch, layers)
            pull = _PULL * done**2 * sum(layer.distance_from_codes() for layer in rounded)
            optimizer.zero_grad()
            (output + features + pull).backward()
            optimizer.step()
            rates.step()
            bar.update()
    return layers
