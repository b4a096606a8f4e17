"""Nearest and linear resizing. Where an entry of y lies in x is worked out in float32, as in ONNX Runtime."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model import steps
from cse_compiler.readers.limits import check_claim
from cse_compiler.readers.models.onnx.network.calls import Call, reads
from cse_compiler.readers.models.onnx.network.views import View
from cse_compiler.readers.models.values import NotRead

# Of the places in y, the scale, and the old and the new length.
_POSITIONS: dict[str, Callable[[Array, Any, int, int], Array]] = {
    "asymmetric": lambda at, scale, old, new: at / scale,
    "half_pixel": lambda at, scale, old, new: (at + 0.5) / scale - 0.5,
    "pytorch_half_pixel": lambda at, scale, old, new: ((at + 0.5) / scale - 0.5) * (new > 1),
    "tf_half_pixel_for_nn": lambda at, scale, old, new: (at + 0.5) / scale,
    "align_corners": lambda at, scale, old, new: at * (old - 1) / max(1, new - 1),
}
_ROUNDINGS: dict[str, Callable[[Array], Array]] = {
    "round_prefer_floor": lambda at: np.ceil(at - 0.5),
    "round_prefer_ceil": lambda at: np.floor(at + 0.5),
    "floor": np.floor,
    "ceil": np.ceil,
}
_ONLY = {"antialias": 0, "keep_aspect_ratio_policy": "stretch"}
_IDLE = "cubic_coeff_a exclude_outside extrapolation_value"  # in the modes that are read


@reads("Resize", f"axes coordinate_transformation_mode mode nearest_mode {_IDLE} {' '.join(_ONLY)}")
@reads("Upsample", "mode scales")
def _resize(call: Call) -> View:
    x, attributes, is_old = call.view(), call.attributes, call.constants.opset < 11
    way = attributes.get("coordinate_transformation_mode", "asymmetric" if is_old else "half_pixel")
    mode, rounding = attributes.get("mode", "nearest"), attributes.get("nearest_mode", "round_prefer_floor")
    odd = [word for word, known in ((way, _POSITIONS), (rounding, _ROUNDINGS)) if word not in known]
    odd += [name for name, only in _ONLY.items() if attributes.get(name, only) != only]
    if odd or mode not in ("nearest", "linear", "bilinear"):
        raise NotRead(f"its {(odd or [mode])[0]!r} is not supported")
    positions, indices = {}, {}
    for axis, (scale, new) in _scales_and_sides(call, x, is_old).items():
        check_claim((new,), 4)
        old = x.shape[axis]
        positions[axis] = _POSITIONS[way](np.arange(new, dtype=np.float32), scale, old, new).clip(0, old - 1)
        rounded = _ROUNDINGS[("ceil" if scale < 1 else "floor") if is_old else rounding]
        indices[axis] = rounded(positions[axis]).astype(np.int64)
    return x.gathered(indices) if mode == "nearest" or not positions else _interpolated(x, positions)


def _scales_and_sides(call: Call, x: View, is_old: bool) -> dict[int, tuple[Any, int]]:
    """For the axes of the sample that change."""
    axes, shape = call.attributes.get("axes", range(x.rank)), x.file_shape(call.batches[0])
    scales = np.ravel(call.setting("scales", 1 if is_old else 2, [])).astype(np.float32)
    old = np.array([shape[axis] for axis in axes], np.float32)
    if scales.size:
        sides = [int(scale * side) for scale, side in zip(scales, old, strict=True)]
    else:
        if axes[0] == 0:
            sides = [shape[0], *call.sides(3, lambda batch: x.file_shape(batch)[:1])]
        else:
            sides = call.array(3).tolist()
        scales = np.array(sides, np.float32) / old
    each = zip(axes, scales, sides, strict=True)
    return {call.axis(x, axis): (scale, side) for axis, scale, side in each if scale != 1}


def _interpolated(x: View, positions: dict[int, Array]) -> View:
    if len(positions) > 2 or x.dtype.kind != "f":
        raise NotRead("linear resizing is supported for floats, along one or two axes")
    axes = [axis for axis in x.order if axis in positions]
    sides = [1, *(x.shape[axis] for axis in axes)][-2:]
    x = x.arranged(
        axes + [axis for axis in x.order if axis not in axes],
        (*sides, math.prod(x.shape) // math.prod(sides)),
    )
    tables = []
    for at in [np.zeros(1, np.float32), *(positions[axis] for axis in axes)][-2:]:
        tables += [np.array([np.floor(at), np.ceil(at)], np.int32), at - np.floor(at)]
    shape = tuple(len(positions.get(axis, range(side))) for axis, side in enumerate(x.shape))
    return replace(x.real().then(steps.Bilinear(*tables)), shape=shape)
