"""The operators that take parts of a value, repeat it, or join several."""

from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model import steps
from cse_compiler.readers.limits import check_claim
from cse_compiler.readers.models.onnx.network.calls import Call, reads
from cse_compiler.readers.models.onnx.network.elementwise import aligned, widened
from cse_compiler.readers.models.onnx.network.labels import labels_of, relabeled
from cse_compiler.readers.models.onnx.network.views import View
from cse_compiler.readers.models.values import NotRead


@reads("Slice", "starts ends axes")
def _slice(call: Call) -> View:
    x, attributes, cases = call.view(), call.attributes, []
    for number, batch in enumerate(call.batches):
        starts, ends, axes, strides = (
            call.for_batches(call.node.input[at])[number].real().tolist()
            if call.has(at)
            else attributes.get(name, [])
            for at, name in enumerate(("starts", "ends", "axes", "steps"), 1)
        )
        shape, picked = x.file_shape(batch), {}
        for axis, *ends_and_stride in zip(
            axes or range(len(starts)), starts, ends, strides or [1] * len(starts), strict=True
        ):
            if (indices := range(shape[axis])[slice(*ends_and_stride)]) != range(shape[axis]):
                picked[call.axis(x, axis)] = indices
        cases.append(picked)
    if any(case != cases[0] for case in cases):
        raise NotRead("what it takes depends on the number of samples")
    return x.gathered({axis: np.array(indices) for axis, indices in cases[0].items()})


@reads("Split", "axis split num_outputs")
def _split(call: Call) -> list[View]:
    x, count = call.view(), len(call.node.output)
    axis = call.axis(x, call.attributes.get("axis", 0))
    side, even = x.shape[axis], -(-x.shape[axis] // count)
    sizes = list(call.setting("split", 1, [even] * (count - 1) + [side - even * (count - 1)]))
    if sum(sizes) != side or len(sizes) != count:
        raise NotRead(f"it cannot cut {side} entries into {count} parts of {sizes}")
    return [x.gathered({axis: piece}) for piece in np.split(np.arange(side), np.cumsum(sizes)[:-1])]


@reads("Gather", "axis")
def _gather(call: Call) -> View:
    if not call.varies(0):
        return looked_up(call.array(0), call.view(1))
    x, indices = call.view(), call.array(1)
    axis = call.axis(x, call.attributes.get("axis", 0))
    y = x.gathered({axis: np.arange(x.shape[axis])[indices.ravel()]})
    return (
        y.reshaped(x.shape[:axis] + indices.shape + x.shape[axis + 1 :])
        if indices.ndim
        else y.without([axis])
    )


def looked_up(table: Array, places: View) -> View:
    if (labels := labels_of(places)) is None or table.ndim != 1 or table.dtype.kind != "i":
        raise NotRead("indices that are computed at run time may only pick an integer label for an argmax")
    return relabeled(places, table[labels])


def _repeated(x: View, sides: list[int]) -> View:
    """`sides` are for all of the file's axes but the first."""
    check_claim(sides, 4)
    each = enumerate(zip(x.shape[x.merged :], sides, strict=True), x.merged)
    return x.gathered({axis: np.arange(side) % own for axis, (own, side) in each})


@reads("Tile")
def _tile(call: Call) -> View:
    x, times = call.view(), call.sides(1, lambda batch: [1])
    return _repeated(x, [side * count for side, count in zip(x.shape[x.merged :], times, strict=True)])


@reads("Expand")
def _expand(call: Call) -> View:
    rank = call.for_batches(call.node.input[1])[0].codes.size
    x = widened(call.view(), rank)
    sides = (
        call.sides(1, lambda batch: [1, x.file_shape(batch)[0]]) if rank == x.rank else call.array(1).tolist()
    )
    return _repeated(x, [*np.broadcast_shapes(x.shape[x.merged :], tuple(sides))])


def joined(call: Call, parts: list[View]) -> View:
    """Codes stay codes if all have the same scale."""
    parts = aligned(parts)
    if len({(part.scale, part.zero, part.stored.dtype) for part in parts}) > 1:
        parts = [part.real() for part in parts]
    axis, order = call.axis(parts[0], call.attributes.get("axis", 1)), parts[0].order
    first, *others = (part.arranged(order) for part in parts)
    y = first.then(steps.Concatenate(order.index(axis), len(parts)), *others)
    return replace(y, shape=(*y.shape[:axis], sum(part.shape[axis] for part in parts), *y.shape[axis + 1 :]))


@reads("Concat", "axis")
def _concatenation(call: Call) -> View:
    return joined(call, call.operands())
