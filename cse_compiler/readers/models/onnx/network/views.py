"""An ONNX value as a view of one of the model's tensors.

Transposes, reshapes and dequantization wait in the view until a step needs them. So a chain of convolutions
stays channels last, and a layer multiplies integer codes where the file has floats.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, DType, is_whole
from cse_compiler.model import steps
from cse_compiler.model.graph import Model
from cse_compiler.model.numbers import holds, shrunk
from cse_compiler.model.step import FLOAT32
from cse_compiler.readers.models.values import NotRead

MIXES_SAMPLES = "it works across the first axis, and so mixes samples"


@dataclass(frozen=True)
class View:
    model: Model
    tensor: str
    shape: tuple[int, ...]  # of one sample, with the file's axes
    order: tuple[int, ...]  # those axes as the tensor holds them, outermost first
    scale: float | None = None  # if given, the value is the float (tensor − zero) × scale
    zero: int = 0
    merged: bool = False  # the file's first axis is the batch and the sample's first axis in one
    batch: int = 0  # the number of samples that the file fixes, if it does
    is_mask: bool = False  # the file has booleans, and the tensor 0 and 1

    @classmethod
    def of(cls, model: Model, tensor: str, batch: int) -> "View":
        shape = model.type(tensor).shape
        return cls(model, tensor, shape, tuple(range(len(shape))), batch=max(batch, 0))

    @property
    def stored(self) -> steps.TensorType:
        return self.model.type(self.tensor)

    @property
    def dtype(self) -> DType:
        return np.dtype(bool) if self.is_mask else self.stored.dtype if self.scale is None else FLOAT32

    @property
    def rank(self) -> int:
        return len(self.shape) + (not self.merged)

    def file_shape(self, batch: int) -> tuple[int, ...]:
        return (batch * self.shape[0], *self.shape[1:]) if self.merged else (batch, *self.shape)

    def then(self, step: steps.Step, *others: "View", **known: Any) -> "View":
        tensors = (view.tensor for view in (self, *others))
        return replace(self, tensor=self.model.add(step, *tensors, **known))

    def constant(self, values: Array) -> "View":
        """As a tensor that can stand beside this one. It must be the same for each sample."""
        is_mask = values.dtype.kind == "b"
        values = values.reshape((1,) * (self.rank - values.ndim) + values.shape)
        if not (self.merged and self.batch == 1):
            if len(values) not in (1, self.batch) or np.any(values != values[:1]):
                raise NotRead("its constant differs along the first axis, from sample to sample")
            values = values[:1] if self.merged else values[0]
        tensor = self.model.add(steps.Constant(values.astype(np.uint8) if is_mask else values))
        return replace(View.of(self.model, tensor, self.batch), merged=self.merged, is_mask=is_mask)

    def gathered(self, indices: Mapping[int, Array]) -> "View":
        """`indices` are for some of the sample's axes."""
        picked = {
            axis: own for axis, own in indices.items() if not np.array_equal(own, range(self.shape[axis]))
        }
        if not picked:
            return self
        x = self.arranged(self.order)
        x = x.then(
            steps.Gather.along(x.stored.shape, {x.order.index(axis): own for axis, own in picked.items()})
        )
        return replace(
            x, shape=tuple(len(picked.get(axis, range(side))) for axis, side in enumerate(x.shape))
        )

    def real(self) -> "View":
        if self.scale is None:
            return self
        return replace(self.then(steps.Dequantize(self.scale, self.zero)), scale=None, zero=0)

    def dequantized(self, scale: Any, zero: Any = 0) -> "View":
        """Of integers. The parameters have the file's axes."""
        scale, zero = self.spread(scale), self.spread(zero)
        if not is_whole(zero):
            return self.then(steps.Dequantize()).then(steps.Affine(scale, -zero * scale))
        if scale.ndim or zero.ndim or not 0 < scale < np.inf:
            return self.then(steps.Dequantize(scale, zero))
        return replace(self, scale=float(np.float32(scale)), zero=int(zero))

    def spread(self, constant: Any) -> Array:
        """From a constant that broadcasts against the file's value, one that does against the tensor."""
        values: Array = np.asarray(constant)
        pairs = zip(
            values.shape[:0:-1] if values.ndim == self.rank else values.shape[::-1],
            self.shape[::-1],
            strict=False,
        )
        if values.ndim > self.rank or not values.size or any(own not in (1, side) for own, side in pairs):
            raise NotRead(f"its constant of shape {values.shape} does not fit a sample of {self.shape}")
        if values.ndim == self.rank:
            if np.any(values != values[:1]):
                raise NotRead("its constant differs along the first axis, from sample to sample")
            if len(values) not in (1, self.file_shape(self.batch)[0]):
                raise NotRead(f"its constant of shape {values.shape} would widen the first axis")
            values = values[0]
        if np.all(values == values.flat[0]):
            return np.asarray(values.flat[0])
        return shrunk(np.broadcast_to(values, self.shape).transpose(self.order).reshape(self.stored.shape))

    def arranged(self, order: Sequence[int], shape: Sequence[int] | None = None) -> "View":
        """The same value, in a tensor that has the axes in this order, or regrouped from that as `shape`."""
        view = self
        held, wanted = ([axis for axis in axes if self.shape[axis] > 1] for axes in (self.order, order))
        if held != wanted:
            view = view._held_as([self.shape[axis] for axis in held])
            view = view.then(steps.Transpose(tuple(map(held.index, wanted))))
        view = view._held_as([self.shape[axis] for axis in order] if shape is None else shape)
        return replace(view, order=tuple(order))

    def with_last(self, axis: int) -> "View":
        """In a tensor whose last axis is this one."""
        order = (*(other for other in self.order if other != axis), axis)
        fits = self.stored.shape[-1:] == (self.shape[axis],)
        return self.arranged(order, self.stored.shape if fits and order == self.order else None)

    def padded(self, pads: Sequence[tuple[int, int]], value: float = 0) -> "View":
        """The tensor with pads along its own axes. Codes stay codes, if one of them stands for the value."""
        if self.scale is not None and not value and holds(self.stored.dtype, self.zero):
            return self.then(steps.Pad(tuple(pads), self.zero))
        return self.real().then(steps.Pad(tuple(pads), value))

    def as_in_file(self) -> "View":
        return self.arranged(range(len(self.shape))).real()

    def transposed(self, axes: Sequence[int]) -> "View":
        shape = tuple(self.shape[axis] for axis in axes)
        return replace(self, shape=shape, order=tuple(map(list(axes).index, self.order)))

    def reshaped(self, shape: Sequence[int]) -> "View":
        old, new = ([axis for axis, side in enumerate(one) if side > 1] for one in (self.shape, shape))
        if [self.shape[axis] for axis in old] == [shape[axis] for axis in new]:
            order = [axis for axis in range(len(shape)) if axis not in new]
            order += [new[old.index(axis)] for axis in self.order if axis in old]
            return replace(self, shape=tuple(shape), order=tuple(order))
        view = self.arranged(range(len(self.shape)), shape)
        return replace(view, shape=tuple(shape), order=tuple(range(len(shape))))

    def without(self, axes: Collection[int]) -> "View":
        """These have one entry."""
        kept = [side for axis, side in enumerate(self.shape) if axis not in axes]
        return replace(self.reshaped(kept), merged=self.merged and bool(kept))

    def _held_as(self, shape: Sequence[int]) -> "View":
        return self if self.stored.shape == tuple(shape) else self.then(steps.Reshape(tuple(shape)))
