"""Nearest and bilinear resizing. Each pixel of y is placed in x by the runtime's own arithmetic."""

from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.model.requantization import half_away
from cse_compiler.model.steps import Affine, Bilinear, Dequantize, Quantize
from cse_compiler.model.steps.bilinear import WEIGHT_BITS
from cse_compiler.readers.models.tflite.network.parts import gathered
from cse_compiler.readers.models.tflite.network.subgraph import Imported, Operator

_LONGEST_SIDE = 2**20


def _sides(operator: Operator) -> list[tuple[int, int]]:
    """The old and the new height, and the same for the width."""
    new = operator.integers(1)
    if len(new) != 2 or not all(0 < side <= _LONGEST_SIDE for side in new):
        raise CompileError(f"it cannot make an image of {new}")
    return list(zip(operator.image().shape[1:3], new, strict=True))


def _ratio(options: Any, old: int, new: int) -> tuple[int, int]:
    return (old - 1, new - 1) if options.AlignCorners() and new > 1 else (old, new)


def _positions(options: Any, old: int, new: int) -> Array:
    above, below = map(np.float32, _ratio(options, old, new))
    return np.asarray((np.arange(new, dtype=np.float32) + options.HalfPixelCenters() / 2) * (above / below))


def _nearest(operator: Operator) -> Imported:
    options = operator.required_options("ResizeNearestNeighbor")
    rounded: Any = half_away if options.AlignCorners() else np.floor
    indices = {
        axis: rounded(_positions(options, old, new)).astype(np.int64).clip(0, old - 1)
        for axis, (old, new) in enumerate(_sides(operator), 1)
    }
    return gathered(operator, operator.image(), indices)


def _in_floats(options: Any, old: int, new: int) -> tuple[Array, Array]:
    positions = _positions(options, old, new) - options.HalfPixelCenters() / 2
    places = np.array([np.floor(positions), np.ceil(positions)]).clip(0, old - 1)
    return places.astype(np.int32), positions - places[0]


def _in_fixed_point(options: Any, old: int, new: int) -> tuple[Array, Array]:
    (above, below), one = _ratio(options, old, new), 1 << WEIGHT_BITS
    step = (one * above + below // 2) // below
    positions = np.arange(new) * step + (step // 2 - one // 2) * options.HalfPixelCenters()
    places = np.array([positions // one, -(-positions // one)]).clip(0, old - 1)
    return places.astype(np.int32), (positions - places[0] * one).astype(np.int32)


def _bilinear(operator: Operator) -> Imported:
    options, is_float = operator.required_options("ResizeBilinear"), operator.is_float()
    if options.AlignCorners() and options.HalfPixelCenters():
        raise CompileError("it cannot both align corners and centre pixels")
    is_signed = operator.out.dtype == np.int8
    rows, columns = (
        (_in_fixed_point if is_signed else _in_floats)(options, *one) for one in _sides(operator)
    )
    step = Bilinear(*rows, *columns)
    if is_float or is_signed:
        return operator.batched(operator.mapped(step).name)
    rounding = Affine(bias=0.5), Quantize(1, 0, 0, 255, "floor", np.uint8)
    return operator.batched(operator.mapped(Dequantize(), step, *rounding).name)


OPERATORS = {"RESIZE_NEAREST_NEIGHBOR": _nearest, "RESIZE_BILINEAR": _bilinear}
