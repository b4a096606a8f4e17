"""The model as users see it, and the short way to build one from arrays.

An importer makes `Model(shape, dtype, name, scale=, zero_point=)`, calls `add(step, *inputs, name=)` for each
tensor, and returns `finish(*outputs)`. `add_input` and `update` give a model further inputs and state.
"""

from __future__ import annotations  # so that help() shows numpy's types by their short names

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cse_compiler.base.arrays import Array, is_whole
from cse_compiler.base.errors import CompileError, unknown, whole_number
from cse_compiler.base.files import PathLike, write_atomically
from cse_compiler.base.markup import html_table
from cse_compiler.ir.matrix import exact_array
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.calls import common_length, input_labels, one_or_several
from cse_compiler.model.numbers import holds, shrunk
from cse_compiler.model.saving import packed, unpacked
from cse_compiler.model.source_file import NOT_TFLITE, SourceFile
from cse_compiler.model.step import FLOAT32, TensorType
from cse_compiler.model.steps import (
    Add,
    Affine,
    Clip,
    Dequantize,
    Layer,
    Pool,
    Quantize,
    QuantizedAdd,
    Reshape,
    Softmax,
    Step,
    Window,
)
from cse_compiler.model.tensors import TensorGraph

OneOrTwo = int | tuple[int, int]


class Model(TensorGraph):
    """A network. `Model(shape, dtype, scale=...)` is its input alone, and each method returns a longer one.

    `shape` is that of one sample, and images are (height, width, channels). An integer tensor with a `scale`
    stands for (x − zero_point) × scale.
    """

    def dense(self, weights: ArrayLike, bias: ArrayLike | None = None) -> Self:
        """weights @ x + bias on the last axis. Rows that are a scale times small integers run as integers."""
        return self._layer(_numbers("weights", weights, 2), bias, None)

    def conv(
        self, weights: ArrayLike, bias: ArrayLike | None = None, *, strides: OneOrTwo = 1, pads: OneOrTwo = 0
    ) -> Self:
        """As `dense`, with weights of (outputs, height, width, channels). Pads are zeros, on both sides."""
        filters = _numbers("weights", weights, 4)
        window = _window(filters.shape[1:3], strides, pads)
        return self._layer(filters.reshape(len(filters), -1), bias, window)

    def depthwise(
        self, weights: ArrayLike, bias: ArrayLike | None = None, *, strides: OneOrTwo = 1, pads: OneOrTwo = 0
    ) -> Self:
        """As `conv`, with weights of (outputs, height, width). Each channel makes equally many outputs."""
        filters, channels = _numbers("weights", weights, 3), self.type(self.output).channels
        if len(filters) % channels:
            raise CompileError(f"weights of shape {filters.shape} do not suit {channels} channels")
        window = _window(filters.shape[1:], strides, pads)
        return self._layer(filters.reshape(len(filters), -1), bias, window, groups=channels)

    def __add__(self, other: Model) -> Self:
        """The sum of two models that have grown from the same one, as in a residual block."""
        if not isinstance(other, Model):
            return NotImplemented
        are_plain, joined = self._is_plain and other._is_plain, self.copy()
        a, b = (joined._grafted(side if are_plain else side._as_floats()) for side in (self, other))
        if joined.type(a).dtype == FLOAT32:
            return joined.finish(joined.add(Add(), a, b), *self.output_names[1:])
        total = joined.add(QuantizedAdd(OutputStage(), OutputStage(), OutputStage()), a, b)
        return joined.finish(total, *self.output_names[1:])._within_int32("this addition's")

    def affine(self, scale: ArrayLike, bias: ArrayLike = 0.0) -> Self:
        """x × scale + bias, as a trained batch normalization is."""
        return self._as_floats()._then(Affine(_numbers("scale", scale), _numbers("bias", bias)))

    def relu(self) -> Self:
        """max(x, 0)."""
        x = self._in_order()
        return x._then(Clip(x._quantization.get("zero_point", 0)), **x._quantization)

    def quantize(self, scale: ArrayLike, bits: int = 8, *, signed: bool = False) -> Self:
        """The integers round(x / scale), with halves away from zero, clipped to `bits` bits."""
        levels, step = 2 ** whole_number("bits", bits, 1, 16), _numbers("scale", scale)
        if not np.all(step > 0):
            raise CompileError("scale must be above zero")
        low = -levels // 2 if signed else 0
        types = ("int8", "int16", "int16") if signed else ("uint8", "int16", "int32")
        quantizer = Quantize(step, 0, low, low + levels - 1, "half-away", types[(bits > 8) + (bits > 15)])
        return self._as_floats()._then(quantizer, scale=step.item() if step.size == 1 else step, zero_point=0)

    def pool(self, kind: str, size: OneOrTwo, strides: OneOrTwo | None = None) -> Self:
        """The "max" or "average" of each window. An average of integers is rounded."""
        if kind not in ("max", "average"):
            raise unknown("kind of pool", kind, ("max", "average"))
        window = Window(_pair("size", size), _pair("strides", size if strides is None else strides))
        x = self._in_order()
        known = {
            key: shrunk(np.asarray(one)) if np.ndim(one) > 1 else one for key, one in x._quantization.items()
        }
        if varying := [key for key, value in known.items() if np.ndim(value) > 1]:
            raise CompileError(
                f"a pool of integers needs one {varying[0]} for each channel, and this one varies from "
                "position to position; put .affine(1) before it to pool in floats"
            )
        return x._then(Pool(kind, window), **known)

    def flatten(self) -> Self:
        """One axis, with the entries in their order."""
        kind = self.type(self.output)
        known = {
            key: np.broadcast_to(value, kind.shape).ravel() if np.ndim(value) else value
            for key, value in self._quantization.items()
        }
        return self._then(Reshape((kind.size,)), **known)

    def softmax(self) -> Self:
        """Along the last axis, in floats."""
        return self._as_floats()._then(Softmax())

    def evaluate(self, x: ArrayLike, *further: ArrayLike) -> Any:
        """The output in numpy, for a batch, or a tuple of several. It is slow, and exact for integers.

        With state, the batch runs over steps in time, from the first on.
        """
        each = zip((x, *further), input_labels(self, 1 + len(further)), self.input_names, strict=True)
        common_length(batches := [_batch(given, label, self.type(name)) for given, label, name in each])
        values = self.tensors(*batches)
        return one_or_several([np.array(values[name]) for name in self.output_names])

    def save(self, path: PathLike) -> None:
        """As data alone, which `load_model` opens. A path that ends in .tflite gets that format."""
        if not str(path).lower().endswith(".tflite"):
            return write_atomically(path, packed(self))
        if (source := SourceFile.of(self)) is None:
            raise CompileError(NOT_TFLITE)
        write_atomically(path, source.content)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_bytes, (packed(self),)

    def _repr_html_(self) -> str:
        short = self._short_names()
        rows = [
            (
                short[name],
                self.type(name),
                self.step(name).op,
                ", ".join(short[one] for one in self.inputs(name)),
                self.step(name).details(),
            )
            for name in self.order()
        ]
        return html_table(("tensor", "type", "step", "inputs", "details"), rows)

    @property
    def _quantization(self) -> dict[str, Any]:
        node = self.nx.nodes[self.output]
        return {key: node[key] for key in ("scale", "zero_point") if key in node and node["dtype"] != FLOAT32}

    @property
    def _is_plain(self) -> bool:
        """Whether its integers stand for themselves."""
        return self.type(self.output).dtype != FLOAT32 and not self._quantization

    def _grafted(self, other: Model) -> str:
        """Adds the tensors that only the other has, and returns its output's name here."""
        own = {(self.step(name), self.inputs(name)): name for name in self.nx}
        names: dict[str, str] = {}
        for name in other.order():
            step, sources = other.step(name), tuple(names[one] for one in other.inputs(name))
            if (step, sources) not in own and step.op in ("input", "state"):
                raise CompileError("two models can be added only if they have grown from the same Model(...)")
            known = {key: other.nx.nodes[name].get(key) for key in ("scale", "zero_point")}
            names[name] = own.get((step, sources)) or self.add(step, *sources, name=step.op, **known)
        return names[other.output]

    def _within_int32(self, whose: str) -> Self:
        if (reach := self._magnitude(self.output)) >= 2**31:
            raise CompileError(
                f"{whose} sums can reach {reach:.3g}, which overflows int32; quantize its input"
            )
        return self

    def _then(self, step: Step, **known: Any) -> Self:
        longer = self.copy()
        return longer.finish(longer.add(step, self.output, **known), *self.output_names[1:])

    def _as_floats(self) -> Self:
        return (
            self if self.type(self.output).dtype == FLOAT32 else self._then(Dequantize(**self._quantization))
        )

    def _in_order(self) -> Self:
        """As floats, unless the codes rise with their values and one stands for zero. A file's may not."""
        known, dtype = self._quantization, self.type(self.output).dtype
        rises = np.all(np.greater(known.get("scale", 1), 0))
        is_ordered = not known or (rises and holds(dtype, known.get("zero_point", 0)))
        return self if is_ordered else self._as_floats()

    def _magnitude(self, name: str) -> float:
        """A bound on an integer tensor."""
        step = self.step(name)
        if isinstance(step, Layer) and set(step.stage.steps) <= {"bias"}:
            bias = 0 if step.stage.bias is None else np.abs(step.stage.bias, dtype=np.float64)
            gains = abs(step.matrix.astype(np.float64)).sum(axis=1)
            return float(np.max(gains * self._magnitude(self.inputs(name)[0]) + bias))
        if isinstance(step, QuantizedAdd) and not any(stage.steps for stage in vars(step).values()):
            return sum(map(self._magnitude, self.inputs(name)))
        is_relu = isinstance(step, Clip) and np.all(step.low <= 0) and np.all(step.high >= 0)
        if is_relu or step.only_moves or (isinstance(step, Pool) and step.kind != "sum"):
            return self._magnitude(self.inputs(name)[0])
        return self.range(name).magnitude

    def _layer(self, weights: Array, bias: ArrayLike | None, window: Window | None, groups: int = 1) -> Self:
        added = None if bias is None else _numbers("bias", bias)
        is_integer = self._is_plain and is_whole(weights) and (added is None or is_whole(added))
        matrix = weights.astype(np.int64 if is_integer else np.float32)
        matrix = Layer.over_patches(matrix, window.taps, groups) if window and groups > 1 else matrix
        layer = Layer(matrix, OutputStage(bias=added), window)
        return (
            self._then(layer)._within_int32("this layer's") if is_integer else self._as_floats()._then(layer)
        )


def from_bytes(content: bytes) -> Model:
    """Pickles name this function, so it must stay here."""
    return unpacked(content, Model)[0]


def _batch(x: ArrayLike, label: str, kind: TensorType) -> Array:
    given = _numbers(f"{label}x", x)
    if given.ndim == 0 or given.shape[1:] != kind.shape:
        raise CompileError(f"{label}x has shape {given.shape}, but must be a batch of {kind}")
    with np.errstate(all="ignore"):
        batch = given.astype(kind.dtype)
    if kind.dtype != FLOAT32 and not np.array_equal(batch, given):
        raise CompileError(f"{label}x holds values that {kind.dtype} cannot")
    return batch


def _numbers(name: str, given: ArrayLike, axes: int | None = None) -> Array:
    array = exact_array(given, name)
    if array.dtype.kind not in "biuf":
        raise CompileError(f"{name} must hold real numbers, not {array.dtype}")
    if axes is not None and (array.ndim != axes or not array.size):
        raise CompileError(f"{name} must have {axes} axes and some entries, not the shape {array.shape}")
    return array.astype(np.uint8) if array.dtype == bool else array


def _window(size: tuple[int, ...], strides: OneOrTwo, pads: OneOrTwo) -> Window:
    rows, columns = _pair("pads", pads, 0)
    return Window((size[0], size[1]), _pair("strides", strides), pads=((rows, rows), (columns, columns)))


def _pair(name: str, given: OneOrTwo, least: int = 1) -> tuple[int, int]:
    both = given if isinstance(given, tuple | list) and len(given) == 2 else (given, given)
    return whole_number(name, both[0], least), whole_number(name, both[1], least)
