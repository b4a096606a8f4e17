"""The window of a convolution or a pool, over a sample of (height, width, channels)."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError


@dataclass(frozen=True)
class Window:
    size: tuple[int, int]
    strides: tuple[int, int] = (1, 1)
    dilation: tuple[int, int] = (1, 1)
    pads: tuple[tuple[int, int], tuple[int, int]] = ((0, 0), (0, 0))  # (top, bottom), (left, right)

    def __post_init__(self) -> None:
        for name in ("size", "strides", "dilation"):
            object.__setattr__(self, name, _pair(name, getattr(self, name), 1))
        rows, columns = self.pads
        object.__setattr__(self, "pads", (_pair("pads", rows, 0), _pair("pads", columns, 0)))

    @property
    def taps(self) -> int:
        return self.size[0] * self.size[1]

    @property
    def is_padded(self) -> bool:
        return any(map(any, self.pads))

    @property
    def is_pointwise(self) -> bool:
        """Each patch is one pixel, and none is skipped or added."""
        return self.taps == 1 and self.strides == (1, 1) and not self.is_padded

    def with_pads(self, pads: Sequence[tuple[int, int]]) -> "Window | None":
        """With further pads, given for all three axes. None if the channels have any."""
        return None if any(pads[2]) else replace(self, pads=np.add(self.pads, pads[:2]).tolist())

    def positions(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """The height and width of the result."""
        if len(shape) != 3:
            raise CompileError(f"a window needs a sample of (height, width, channels), not {shape}")
        height, width = (
            (shape[axis] + sum(self.pads[axis]) - (self.size[axis] - 1) * self.dilation[axis] - 1)
            // self.strides[axis]
            + 1
            for axis in (0, 1)
        )
        if min(height, width) < 1:
            raise CompileError(f"a window of {self} does not fit a sample of {shape}")
        return height, width

    def taps_inside(self, shape: tuple[int, ...], axis: int) -> tuple[Array, Array]:
        """For each position along one axis: where the first tap inside x lies, and how many are inside."""
        size, step = self.size[axis], self.dilation[axis]
        starts = np.arange(self.positions(shape)[axis]) * self.strides[axis] - self.pads[axis][0]
        before, within = (np.clip(-((starts - end) // step), 0, size) for end in (0, shape[axis]))
        return np.where(within > before, starts + before * step, 0), within - before

    def patches(self, x: Array, pad_value: float) -> Array:
        """From (batch, height, width, channels) to (batch, height, width, taps, channels)."""
        height, width = self.positions(x.shape[1:])
        padded = np.pad(x, ((0, 0), *self.pads, (0, 0)), constant_values=pad_value)
        (down, across), (tall, wide) = self.strides, self.dilation
        taps = [
            padded[:, row * tall :: down, column * wide :: across][:, :height, :width]
            for row, column in np.ndindex(self.size)
        ]
        return np.stack(taps, axis=3)

    @property
    def spacing(self) -> list[str]:
        """In words, all but its size."""
        words = ["strides {}×{}".format(*self.strides)] * (self.strides != (1, 1))
        words += ["dilation {}×{}".format(*self.dilation)] * (self.dilation != (1, 1))
        return words + ["pads {}+{}×{}+{}".format(*self.pads[0], *self.pads[1])] * self.is_padded

    def __str__(self) -> str:
        return " ".join(["{}×{}".format(*self.size), *self.spacing])


def _pair(name: str, given: tuple[int, int], least: int) -> tuple[int, ...]:
    pair = tuple(map(operator.index, given))
    if len(pair) != 2 or not all(least <= number < 2**24 for number in pair):
        raise CompileError(f"a window's {name} must be two whole numbers of at least {least}, not {given}")
    return pair
