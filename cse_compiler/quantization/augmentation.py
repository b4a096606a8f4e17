"""Varies the samples, so that a few hundred go further. The original model gives each variant's answer.

Moving an image or a spectrogram makes another one, but moving the columns of a table makes nonsense. So a
shift or a flip is used only if the model itself hardly minds it.

Samples that may be shifted are mixed too. Others train twice, with and without mixing, and a validation
share decides.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cse_compiler.base.arrays import Array

_SHORTEST_AXIS = 8  # a shift is at most this fraction of its axis
_HARMLESS = 0.3  # the change of the logits, as a share of their variance between samples
_MIXED_SHARE = 0.5


@dataclass(frozen=True)
class Augmentation:
    shifts: dict[int, int] = field(default_factory=dict)  # the most, for some axes of a sample
    flips: tuple[int, ...] = ()
    mixes: bool = False

    @classmethod
    def harmless_to(cls, logits: Callable[[Array], Array], x: Array) -> "Augmentation":
        """Samples that may be shifted are signals, and those may be mixed too."""
        original = logits(x)

        def is_harmless(*variants: Array) -> bool:
            change = np.mean([(logits(one) - original) ** 2 for one in variants])
            return bool(change < _HARMLESS * original.var(axis=0).mean())

        shifts: dict[int, int] = {}
        for axis, length in enumerate(x.shape[1:] if x.ndim > 2 else ()):
            most = length // _SHORTEST_AXIS
            while most and not is_harmless(*(_shifted(x, axis, np.full(len(x), by)) for by in (-most, most))):
                most //= 2
            shifts |= {axis: most} if most else {}
        flips = tuple(axis for axis in shifts if is_harmless(np.flip(x, axis + 1)))
        return cls(shifts, flips, mixes=bool(shifts))

    def __call__(self, x: Array, random: np.random.Generator) -> Array:
        """A batch of floats."""
        each = (len(x),) + (1,) * (x.ndim - 1)
        for axis, most in self.shifts.items():
            x = _shifted(x, axis, random.integers(-most, most + 1, len(x)))
        for axis in self.flips:
            x = np.where(random.random(each) < 0.5, np.flip(x, axis + 1), x)
        if self.mixes:
            share = random.random(each, np.float32) / 2 * (random.random(each) < _MIXED_SHARE)
            x = x + share * (np.roll(x, 1, axis=0) - x)
        return x

    def __str__(self) -> str:
        words = [f"shifts of {most} along axis {axis}" for axis, most in self.shifts.items()]
        words += [f"flips of axis {axis}" for axis in self.flips]
        return ", ".join(words + ["mixing"] * self.mixes) or "none"


def _shifted(x: Array, axis: int, by: Array) -> Array:
    """Each sample by its own amount. What comes in at the edge is its mirror image."""
    last = x.shape[axis + 1] - 1
    places = last - np.abs(last - np.abs(np.arange(last + 1) + by[:, None]))
    moved: Array = np.moveaxis(x, axis + 1, 1)[np.arange(len(x))[:, None], places]
    return np.moveaxis(moved, 1, axis + 1)
