"""The operators that move values."""

import math
from dataclasses import replace

import numpy as np

from cse_compiler.readers.models.onnx.network.calls import Call, reads
from cse_compiler.readers.models.onnx.network.views import MIXES_SAMPLES, View
from cse_compiler.readers.models.values import NotRead


def _reshaped(x: View, shapes: dict[int, list[int]]) -> View:
    """`shapes` has the result's shape in the file, for each number of samples."""
    samples = set()
    for batch, shape in shapes.items():
        first, *rest = shape or [1]
        if math.prod(shape) != batch * math.prod(x.shape) or min(shape, default=1) < 1:
            raise NotRead(f"it cannot make {tuple(shape)} of {x.file_shape(batch)}")
        samples.add((first / batch, *rest))
    (rows, *sides), *others = samples
    if others or rows % 1:
        raise NotRead(MIXES_SAMPLES)
    return replace(x.reshaped([int(side) for side in [rows] * (rows > 1) + sides]), merged=rows > 1)


@reads("Reshape", "allowzero shape")
def _reshape(call: Call) -> View:
    x, shapes = call.view(), {}
    if "shape" in call.attributes:
        targets = [call.attributes["shape"]] * len(call.batches)
    else:
        targets = [target.real().tolist() for target in call.for_batches(call.node.input[1])]
    if call.batches[0] == 1 and targets[-1][:1] == [1]:  # written for one sample, so it holds for each
        targets = targets[:1]
    for batch, target in zip(call.batches, targets, strict=False):
        given, copies = x.file_shape(batch), not call.attributes.get("allowzero")
        shape = [given[axis] if side == 0 and copies else side for axis, side in enumerate(target)]
        if shape.count(-1) == 1:
            shape[shape.index(-1)] = math.prod(given) // -math.prod(shape)
        shapes[batch] = shape
    return _reshaped(x, shapes)


@reads("Flatten", "axis")
def _flatten(call: Call) -> View:
    x, axis = call.view(), call.attributes.get("axis", 1)
    shapes = {batch: x.file_shape(batch) for batch in call.batches}
    return _reshaped(x, {batch: [math.prod(s[:axis]), math.prod(s[axis:])] for batch, s in shapes.items()})


@reads("Squeeze Unsqueeze", "axes")
def _squeeze(call: Call) -> View:
    x, given = call.view(), call.setting("axes", 1)
    axes = None if given is None else tuple(np.ravel(given).tolist())
    shapes = {}
    for batch in call.batches[-1:]:
        hollow = np.broadcast_to(0, x.file_shape(batch))
        changed = (
            hollow.squeeze(axes) if call.node.op_type == "Squeeze" else np.expand_dims(hollow, axes or ())
        )
        shapes[batch] = list(changed.shape)
    return _reshaped(x, shapes)


@reads("Transpose", "perm")
def _transpose(call: Call) -> View:
    x = call.view()
    first, *rest = axes = call.attributes.get("perm", range(x.rank)[::-1])
    if sorted(axes) != list(range(x.rank)):
        raise NotRead(f"its perm {axes} is no order of {x.rank} axes")
    if first:
        raise NotRead("it moves the first axis, which runs over the samples")
    return x.transposed([0] * x.merged + [call.axis(x, axis) for axis in rest])


@reads("DepthToSpace", "blocksize mode")
def _depth_to_space(call: Call) -> View:
    x, block, mode = call.view(), call.attributes["blocksize"], call.attributes.get("mode", "DCR")
    if x.merged or x.rank != 4 or x.shape[0] % block**2 or mode not in ("DCR", "CRD"):
        raise NotRead(f"mode {mode} with blocks of {block} does not suit a sample of {x.shape}")
    channels, height, width = x.shape[0] // block**2, *x.shape[1:]
    parts = (block, block, channels) if mode == "DCR" else (channels, block, block)
    x = x.arranged((1, 2, 0), (height, width, *parts))
    x = replace(x, shape=x.stored.shape, order=(0, 1, 2, 3, 4))
    x = x.transposed((4, 0, 2, 1, 3) if mode == "DCR" else (2, 0, 3, 1, 4))
    return x.reshaped((channels, height * block, width * block))


@reads("SpaceToDepth", "blocksize")
def _space_to_depth(call: Call) -> View:
    x, block = call.view(), call.attributes["blocksize"]
    if x.merged or x.rank != 4 or x.shape[1] % block or x.shape[2] % block:
        raise NotRead(f"blocks of {block} do not suit a sample of {x.shape}")
    channels, height, width = x.shape[0], x.shape[1] // block, x.shape[2] // block
    x = x.reshaped((channels, height, block, width, block)).transposed((2, 4, 0, 1, 3))
    return x.reshaped((block * block * channels, height, width))


@reads("Pad", "mode pads value")
def _pad(call: Call) -> View:
    x, value = call.view(), np.asarray(call.setting("value", 2, 0)).item()
    ends = np.reshape(call.setting("pads", 1), (2, -1)).T.tolist()
    given = zip(call.array(3, range(x.rank)), ends, strict=True)
    pads = {call.axis(x, axis): tuple(pair) for axis, pair in given if any(pair)}
    if not pads:
        return x
    if (mode := call.attributes.get("mode", "constant")) in ("reflect", "edge", "wrap"):
        return x.gathered({axis: np.pad(np.arange(x.shape[axis]), pair, mode) for axis, pair in pads.items()})
    if mode != "constant":
        raise NotRead(f"its mode {mode!r} is not supported")
    x = x.arranged(x.order).padded([pads.get(axis, (0, 0)) for axis in x.order], value)
    return replace(x, shape=tuple(side + sum(pads.get(axis, ())) for axis, side in enumerate(x.shape)))
