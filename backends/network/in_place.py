"""Runs a depthwise or grouped convolution without patches.

`dense` reads such a matrix along its diagonals, and each of them belongs to one tap. So a diagonal can point
at that tap's place in the image. Where there are pads, the image is a strip of the lines under the window.
"""

from dataclasses import replace

import numpy as np

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.microkernels.dense.diagonals.emitter import emit_diagonals
from cse_compiler.backends.microkernels.dense.diagonals.layout import DiagonalLayout
from cse_compiler.backends.network.moves import copy, fill
from cse_compiler.backends.network.routine import Routine
from cse_compiler.backends.plan import Plan
from cse_compiler.model.steps import Window
from cse_compiler.model.tensors import TensorGraph

_MOST_STRIP_BYTES = 4096  # on a microcontroller


class InPlace:
    """Where a layer's diagonals lie in the image."""

    def __init__(self, window: Window, shape: tuple[int, ...], layout: DiagonalLayout) -> None:
        self.window, self.layout, (self.height, self.width, self.channels) = window, layout, shape
        offsets = layout.diagonals.offsets
        self.taps = (offsets + self.channels // 2) // self.channels
        self.shifts = offsets - self.taps * self.channels  # from a row to the channel that it reads
        # Entries of the strip that diagonals reach before and after a pixel's own, all with weights of zero.
        self.before = max(0, -int(self.shifts.min()))
        self.after = max(0, int(self.shifts.max()) + layout.diagonals.rows - self.channels)
        self.has_strip = window.is_padded or bool(self.before or self.after)
        self.pitch = (self.width + sum(window.pads[1])) * self.channels

    @classmethod
    def of(cls, model: TensorGraph, name: str, plan: Plan, layout: object) -> "InPlace | None":
        """`layout` is that of the layer's microkernel."""
        window, x = model.step(name).window, model.type(model.inputs(name)[0])
        if window is None or not isinstance(layout, DiagonalLayout) or plan.job.x_dtype != x.dtype:
            return None
        way = cls(window, x.shape, layout)
        diagonals, rows = np.nonzero(layout.diagonals.weights)
        channels = rows + way.shifts[diagonals]
        strip_bytes = way.has_strip * window.size[0] * way.pitch * x.dtype.itemsize
        is_too_big = plan.job.target.is_microcontroller and strip_bytes > _MOST_STRIP_BYTES
        return None if is_too_big or channels.min() < 0 or channels.max() >= way.channels else way

    def program(self, plan: Plan) -> Program:
        (down, across), (line, tap) = self.window.dilation, np.divmod(self.taps, self.window.size[1])
        offsets = line * (1 if self.has_strip else down) * self.pitch + tap * across * self.channels
        offsets += self.shifts + self.before
        diagonals = replace(
            self.layout.diagonals, offsets=offsets, columns=int(offsets.max()) + plan.source.rows
        )
        return emit_diagonals(plan.sum_list, plan.job, replace(self.layout, diagonals=diagonals))

    def emit(self, code: Routine, program: Program) -> None:
        """`code` shares the program's module and memory."""
        program.main.raw.linkage = "internal"
        (height, width, rows), (down, across) = code.y_type.shape, self.window.strides
        strip = self._blank_strip(code) if self.has_strip else None
        together, stride = program.vectors or 1, across * self.channels
        with code.loop(0, height) as row:
            if strip is None:
                x = code.inputs[0] + row * (down * self.pitch)
            else:
                self._load(code, strip + self.before, row * down - self.window.pads[0][0])
                x = strip
            y = code.y + row * (width * rows)
            with code.loop(0, width, together) as first:
                count = [(code.index(width) - first).at_most(together)] if program.vectors else []
                vectors = x + first * stride, y + first * rows
                code.call(program.main.raw, *vectors, code.data, code.scratch_base, stride, rows, *count)

    def _blank_strip(self, code: Routine) -> Pointer:
        size = self.before + self.window.size[0] * self.pitch + self.after
        strip = code.scratch(code.inputs[0].dtype, size)
        fill(code, strip, code.step.pad_value, size)
        return strip

    def _load(self, code: Routine, strip: Pointer, top: Value) -> None:
        length, left = self.width * self.channels, self.window.pads[1][0] * self.channels
        with code.loop(0, self.window.size[0]) as line:
            source, to = top + line * self.window.dilation[0], strip + line * self.pitch + left
            is_inside = (source >= 0) & (source < self.height)
            with code.when(is_inside):
                copy(code, to, code.inputs[0] + source * length, length)
            if self.window.pads[0][1]:  # a line above the image is still blank
                with code.when(source >= self.height):
                    fill(code, to, code.step.pad_value, length)
