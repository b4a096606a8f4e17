"""A transposed convolution as a plain one, which has a row for each output channel and sub-pixel.

With a stride of 2, an even pixel of y meets only the even taps, and an odd one only the odd taps. So each
pixel of x gives a block of 2×2, and no product is spent on the zeros between the pixels of x.
"""

import math
from collections.abc import Sequence

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model.steps import Gather, Reshape, Step, Transpose, Window


class SubPixels:
    """Each argument is for the rows and the columns. `cut` is what y loses at the top and on the left."""

    def __init__(
        self,
        size: Sequence[int],
        strides: Sequence[int],
        cut: Sequence[int],
        x: Sequence[int],
        y: Sequence[int],
    ) -> None:
        self.strides, self.count, self._kept, taps, pads = strides, math.prod(strides), [], [], []
        for axis, stride in enumerate(Window((1, 1), (strides[0], strides[1])).strides):
            taps.append(-(-size[axis] // stride))
            first, last = min(cut[axis] // stride, taps[-1] - 1), (cut[axis] + y[axis] - 1) // stride
            pads.append((taps[-1] - 1 - first, max(0, last - (x[axis] - 1))))
            self._kept.append(np.arange(y[axis]) + cut[axis] - first * stride)
        self.window = Window((taps[0], taps[1]), pads=(pads[0], pads[1]))

    def matrix(self, filters: Array) -> Array:
        """From (outputs, height, width, channels). Its rows are the outputs of each sub-pixel in turn."""
        (tall, wide), (down, across) = self.window.size, self.strides
        outputs, height, width, channels = filters.shape
        padded = np.pad(filters, ((0, 0), (0, tall * down - height), (0, wide * across - width), (0, 0)))
        blocks = padded.reshape(outputs, tall, down, wide, across, channels)[:, ::-1, :, ::-1]
        return blocks.transpose(2, 4, 0, 1, 3, 5).reshape(self.count * outputs, -1)

    def moves(self, shape: Sequence[int]) -> list[Step]:
        """From the layer's result, which has this shape, to y."""
        (height, width, rows), (down, across) = shape, self.strides
        image = height * down, width * across, rows // self.count
        blocks = Reshape((height, width, down, across, image[2])), Transpose((0, 2, 1, 3, 4))
        return [*blocks, Reshape(image), Gather.along(image, dict(enumerate(self._kept)))]
