"""The operators that only move values."""

import math
from collections.abc import Sequence

from cse_compiler.base.errors import CompileError
from cse_compiler.model.steps import Pad, Transpose
from cse_compiler.readers.models.tflite.network.subgraph import MIXES_SAMPLES, Imported, Operator
from cse_compiler.readers.models.tflite.schema import vector


def axes_of(numbers: Sequence[int], rank: int) -> list[int]:
    if not all(-rank <= number < rank for number in numbers):
        raise CompileError(f"it names the axes {list(numbers)} of a tensor that has {rank}")
    return [number % rank for number in numbers]


def transposed(operator: Operator, x: Imported, axes: Sequence[int]) -> Imported:
    graph = operator.graph
    if list(axes) == list(range(len(x.shape))):
        return x
    if sorted(axes) != list(range(len(x.shape))):
        raise CompileError(f"the axes {list(axes)} do not fit the shape {x.shape}")
    if axes[0] and graph.batch > 1:
        raise CompileError(MIXES_SAMPLES)
    if axes[0] == 0 and x.shape[0] == graph.batch:
        name = operator.add(Transpose(tuple(axis - 1 for axis in axes[1:])), x.name)
    else:
        name = operator.add(Transpose(tuple(axes)), operator.shaped(x.name, graph.share(x.shape)))
    return Imported(name, tuple(x.shape[axis] for axis in axes))


def _transpose(operator: Operator) -> Imported:
    x = operator.value()
    return transposed(operator, x, axes_of(operator.integers(1), len(x.shape)))


def _reshape(operator: Operator) -> Imported:
    x = operator.value()
    if operator.index(1) >= 0 and operator.constant(1).codes.ndim == 1:
        sizes = operator.integers(1)
    else:
        sizes = vector(operator.required_options("Reshape"), "NewShape")
    rest = math.prod(x.shape) // max(1, -math.prod(sizes))
    shape = tuple(rest if size == -1 else size for size in sizes)
    if math.prod(shape) != math.prod(x.shape) or min(shape, default=1) < 1:
        raise CompileError(f"it cannot make the shape {sizes} of {x.shape}")
    return Imported(x.name, shape)


def _expand_dims(operator: Operator) -> Imported:
    x = operator.value()
    (axis,) = axes_of(operator.integers(1), len(x.shape) + 1)
    return Imported(x.name, (*x.shape[:axis], 1, *x.shape[axis:]))


def _squeeze(operator: Operator) -> Imported:
    x, options = operator.value(), operator.options("Squeeze")
    axes = axes_of(vector(options, "SqueezeDims") if options else [], len(x.shape))
    axes = axes or [axis for axis, size in enumerate(x.shape) if size == 1]
    if any(x.shape[axis] != 1 for axis in axes):
        raise CompileError(f"it cannot drop the axes {axes} of the shape {x.shape}")
    return Imported(x.name, tuple(size for axis, size in enumerate(x.shape) if axis not in axes))


def _pad(operator: Operator) -> Imported:
    x, numbers = operator.value(), operator.integers(1)
    pads = tuple(zip(numbers[::2], numbers[1::2], strict=False))
    if len(numbers) != 2 * len(x.shape):
        raise CompileError(f"the pads {numbers} do not fit the shape {x.shape}")
    if any(pads[0]):
        raise CompileError("it pads the batch axis")
    value: float = operator.out.zero_point
    if operator.index(2) >= 0:
        value = operator.floats(2).item() if operator.out.is_float else operator.integers(2)[0]
    name = operator.add(Pad(pads[-len(operator.graph.sample(x.shape)) :], value), x.name)
    return Imported(name, tuple(size + sum(pair) for size, pair in zip(x.shape, pads, strict=True)))


def _move_blocks(operator: Operator) -> Imported:
    x, to_space = operator.image(), operator.kind == "DEPTH_TO_SPACE"
    side = operator.required_options("DepthToSpace" if to_space else "SpaceToDepth").BlockSize()
    batch, height, width, channels = x.shape
    if side < 1 or (channels % side**2 if to_space else height % side or width % side):
        raise CompileError(f"blocks of {side} do not fit the shape {x.shape}")
    if to_space:
        blocks = height, width, side, side, channels // side**2
        shape = batch, height * side, width * side, channels // side**2
    else:
        blocks = height // side, side, width // side, side, channels
        shape = batch, height // side, width // side, channels * side**2
    return Imported(operator.add(Transpose((0, 2, 1, 3, 4)), operator.shaped(x.name, blocks)), shape)


OPERATORS = {
    "RESHAPE": _reshape,
    "EXPAND_DIMS": _expand_dims,
    "SQUEEZE": _squeeze,
    "TRANSPOSE": _transpose,
    "PAD": _pad,
    "PADV2": _pad,
    "DEPTH_TO_SPACE": _move_blocks,
    "SPACE_TO_DEPTH": _move_blocks,
}
