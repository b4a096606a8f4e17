"""The operators that take parts of a tensor, repeat it, or join several."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cse_compiler.base.errors import CompileError
from cse_compiler.model.requantization import half_away
from cse_compiler.model.steps import Concatenate, Gather, Lookup
from cse_compiler.readers.models.tflite.network.layout import axes_of
from cse_compiler.readers.models.tflite.network.subgraph import MIXES_SAMPLES, Imported, Importers, Operator


def gathered(operator: Operator, x: Imported, indices: Mapping[int, Any]) -> Imported:
    """`indices` are for some of the file's axes."""
    picked = {axis: own for axis, own in indices.items() if not np.array_equal(own, range(x.shape[axis]))}
    if 0 in picked and operator.graph.batch > 1:
        raise CompileError(MIXES_SAMPLES)
    if not picked:
        return x
    shape = [len(picked[axis]) if axis in picked else size for axis, size in enumerate(x.shape)]
    every = Gather.along(operator.graph.share(x.shape), picked).indices
    return operator.on_axes(lambda lacking: Gather(every[lacking:]), shape, x)


def slices_of(operator: Operator) -> tuple[Any, ...]:
    """A STRIDED_SLICE, as numpy would write it."""
    options, items = operator.required_options("StridedSlice"), list[Any]()
    for place, (begin, end, stride) in enumerate(zip(*map(operator.integers, (1, 2, 3)), strict=True)):
        bit = 1 << place
        first = None if options.BeginMask() & bit else begin
        if options.EllipsisMask() & bit:
            items.append(...)
        elif options.NewAxisMask() & bit:
            items.append(None)
        elif options.ShrinkAxisMask() & bit:
            items.append(first or 0)
        elif options.Offset() and (first is None or begin < 0 or begin + end < 0):
            raise CompileError("an offset is supported only from a fixed start that is not negative")
        else:
            items.append(
                slice(first, None if options.EndMask() & bit else end + begin * options.Offset(), stride)
            )
    return tuple(items)


def _strided_slice(operator: Operator) -> Imported:
    x, items = operator.value(), slices_of(operator)
    try:
        shape = np.broadcast_to(0, x.shape)[items].shape
    except (IndexError, ValueError) as error:
        raise CompileError(f"it does not fit the shape {x.shape}: {error}") from None
    on_axes = [item for item in items if item is not None]
    if ... in on_axes:
        at = on_axes.index(...)
        on_axes[at : at + 1] = [slice(None)] * (len(x.shape) + 1 - len(on_axes))
    indices = {axis: np.ravel(np.arange(x.shape[axis])[item]) for axis, item in enumerate(on_axes)}
    return Imported(gathered(operator, x, indices).name, shape)


def _slice(operator: Operator) -> Imported:
    x = operator.value()
    each = enumerate(zip(operator.integers(1), operator.integers(2), x.shape, strict=True))
    return gathered(
        operator, x, {axis: np.arange(at, end if size < 0 else at + size) for axis, (at, size, end) in each}
    )


def _pieces(operator: Operator, x: Imported, axis: int, sizes: Sequence[int]) -> list[Imported]:
    if sum(sizes) != x.shape[axis] or len(sizes) != len(operator.results):
        raise CompileError(f"it cannot cut axis {axis} of the shape {x.shape} into {list(sizes)}")
    pieces = np.split(np.arange(x.shape[axis]), np.cumsum(sizes)[:-1])
    return [gathered(operator, x, {axis: piece}) for piece in pieces]


def _split(operator: Operator) -> list[Imported]:
    x, count = operator.value(1), len(operator.results)
    (axis,) = axes_of(operator.integers(0), len(x.shape))
    return _pieces(operator, x, axis, [x.shape[axis] // count] * count)


def _split_unevenly(operator: Operator) -> list[Imported]:
    x, sizes = operator.value(), operator.integers(1)
    (axis,) = axes_of(operator.integers(2), len(x.shape))
    return _pieces(operator, x, axis, [x.shape[axis] - sum(sizes) - 1 if n == -1 else n for n in sizes])


def _unpack(operator: Operator) -> list[Imported]:
    x = operator.value()
    (axis,) = axes_of([operator.required_options("Unpack").Axis()], len(x.shape))
    shape = x.shape[:axis] + x.shape[axis + 1 :]
    return [Imported(piece.name, shape) for piece in _pieces(operator, x, axis, [1] * x.shape[axis])]


def _gather(operator: Operator) -> Imported:
    x, options, indices = operator.value(), operator.options("Gather"), operator.constant(1).codes
    if options and options.BatchDims():
        raise CompileError("batch dimensions are not supported")
    (axis,) = axes_of([options.Axis() if options else 0], len(x.shape))
    shape = x.shape[:axis] + indices.shape + x.shape[axis + 1 :]
    return Imported(gathered(operator, x, {axis: indices.ravel()}).name, shape)


def _repeated(operator: Operator, x: Imported, sizes: Sequence[int]) -> Imported:
    if not 0 < np.prod(sizes, dtype=float) < 2**31:
        raise CompileError(f"it cannot make the shape {tuple(sizes)}")
    pairs = enumerate(zip(x.shape, sizes, strict=True))
    return gathered(operator, x, {axis: np.arange(size) % own for axis, (own, size) in pairs})


def _tile(operator: Operator) -> Imported:
    x = operator.value()
    return _repeated(operator, x, [size * n for size, n in zip(x.shape, operator.integers(1), strict=True)])


def _broadcast(operator: Operator) -> Imported:
    sizes = operator.integers(1)
    x = operator.operand(0, len(sizes))
    return _repeated(operator, x, np.broadcast_shapes(x.shape, tuple(sizes)))


def _reverse(operator: Operator) -> Imported:
    x = operator.value()
    axes = axes_of(operator.integers(1), len(x.shape))
    return gathered(operator, x, {axis: np.arange(x.shape[axis])[::-1] for axis in axes})


def _mirror_pad(operator: Operator) -> Imported:
    x, mode = operator.value(), operator.required_options("MirrorPad").Mode()
    each = enumerate(zip(x.shape, np.reshape(operator.integers(1), (-1, 2)), strict=True))
    way: Any = "symmetric" if mode else "reflect"
    return gathered(operator, x, {axis: np.pad(np.arange(size), pads, way) for axis, (size, pads) in each})


def _joined(operator: Operator, parts: list[Imported], axis: int) -> Imported:
    if axis == 0 and operator.graph.batch > 1:
        raise CompileError(MIXES_SAMPLES)
    shape = [*parts[0].shape]
    shape[axis] = sum(part.shape[axis] for part in parts)
    if len(parts) == 1:
        return parts[0]
    return operator.on_axes(lambda lacking: Concatenate(axis - lacking, len(parts)), shape, *parts)


def _concatenation(operator: Operator) -> Imported:
    options = operator.required_options("Concatenation")
    if options.FusedActivationFunction():
        raise CompileError("a fused activation is not supported, and the runtimes refuse it too")
    parts = [_recoded(operator, place) for place in range(len(operator.inputs))]
    return _joined(operator, parts, *axes_of([options.Axis()], len(parts[0].shape)))


def _recoded(operator: Operator, place: int) -> Imported:
    """The runtime changes the scale of uint8 in floats. Other types it only copies."""
    x, own, out = operator.operand(place), operator.coding(place), operator.out
    if own == out or out.dtype != np.uint8 or operator.graph.is_micro:
        return x
    ratio = np.float32(own.scale) * (1 / np.float32(out.scale))
    codes = half_away(own.every_code.astype(np.float32) * ratio - own.zero_point * ratio) + out.zero_point
    return Imported(operator.add(Lookup(codes.clip(0, 255).astype(np.uint8)), x.name), x.shape)


def _pack(operator: Operator) -> Imported:
    parts = [operator.operand(place) for place in range(len(operator.inputs))]
    (axis,) = axes_of([operator.required_options("Pack").Axis()], len(parts[0].shape) + 1)
    return _joined(operator, [Imported(name, (*own[:axis], 1, *own[axis:])) for name, own in parts], axis)


OPERATORS: Importers = {
    "STRIDED_SLICE": _strided_slice,
    "SLICE": _slice,
    "SPLIT": _split,
    "SPLIT_V": _split_unevenly,
    "UNPACK": _unpack,
    "GATHER": _gather,
    "TILE": _tile,
    "BROADCAST_TO": _broadcast,
    "REVERSE_V2": _reverse,
    "MIRROR_PAD": _mirror_pad,
    "CONCATENATION": _concatenation,
    "PACK": _pack,
}
