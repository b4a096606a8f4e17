"""Decodes the constant tensors of a subgraph, whatever operator uses them."""

import math
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.readers.limits import check_claim
from cse_compiler.readers.models import elements
from cse_compiler.readers.models.tflite import schema
from cse_compiler.readers.models.tflite.schema import Flatbuffer, vector
from cse_compiler.readers.models.tflite.sparse import densify
from cse_compiler.readers.models.values import CodedArray, NotRead

FOLLOWED = ("DEQUANTIZE", "DENSIFY", "RESHAPE", "SQUEEZE", "EXPAND_DIMS", "TRANSPOSE")
_BLOCKWISE = 2
_SCHEMES = {1: "custom", 3: "multi-axis"}
_EXTERNAL_BUFFER_SLOT = 10


class SubgraphConstants:
    """Tensors go by their index in the subgraph. What cannot be decoded raises NotRead."""

    def __init__(self, model: Flatbuffer, graph: Any) -> None:
        self._model, self._graph = model, graph
        self.operators = [graph.Operators(index) for index in range(graph.OperatorsLength())]
        self._steps: dict[int, tuple[str, list[int]]] = {}  # for results of operators on constants alone
        for operator in self.operators:
            inputs = [index for index in vector(operator, "Inputs") if index >= 0]
            if inputs and all(map(self.holds, inputs)):
                results = [index for index in vector(operator, "Outputs") if not self.holds(index)]
                self._steps |= dict.fromkeys(results, (model.kind_of(operator), inputs))

    def tensor(self, index: int) -> Any:
        if not 0 <= index < self._graph.TensorsLength():
            raise NotRead("the operator lacks one of its tensors")
        return self._graph.Tensors(index)

    def shape(self, index: int) -> tuple[int, ...]:
        return tuple(vector(self.tensor(index), "Shape"))

    def holds(self, index: int) -> bool:
        """Whether the tensor is fixed before the model runs."""
        if not 0 <= index < self._graph.TensorsLength():
            return False
        tensor = self.tensor(index)
        stored = len(self._data(tensor)) or tensor.Sparsity() is not None or _is_external(tensor)
        return bool(stored) or index in self._steps

    def names(self, index: int) -> list[str]:
        """The name of the stored tensor that this one comes from, then those of the steps between."""
        names = []
        while 0 <= index < self._graph.TensorsLength():
            names.append(schema.text(self.tensor(index).Name()) or f"tensor{index}")
            kind, inputs = self._steps.get(index, ("", []))
            index = inputs[0] if kind in FOLLOWED else -1
        return names[::-1]

    def value(self, index: int) -> CodedArray:
        if index not in self._steps:
            return self._quantized(self.tensor(index), self._codes(index))
        kind, inputs = self._steps[index]
        if kind not in FOLLOWED:
            raise NotRead(f"its weights come through {kind}, which is not followed")
        source = self.value(inputs[0])
        if kind == "DEQUANTIZE":
            return source
        if kind == "TRANSPOSE":
            axes = self._codes(inputs[-1]).ravel().tolist()
            moved = source.rearranged(lambda array: array.transpose(axes))
        else:
            moved = source.rearranged(lambda array: array.reshape(self.shape(index)))
        # These operators move codes, and the next one goes by the scale that their result states.
        stated = self._quantized(self.tensor(index), moved.codes)
        return moved if stated.scale is None else stated

    def _data(self, tensor: Any) -> Array:
        buffers = self._model.buffers
        return buffers[tensor.Buffer()] if tensor.Buffer() < len(buffers) else np.zeros(0, np.uint8)

    def _codes(self, index: int) -> Array:
        tensor, shape = self.tensor(index), self.shape(index)
        element, data = schema.element_of(tensor), self._data(tensor)
        if _is_external(tensor):
            raise NotRead("its weights are in another file, which is not read")
        if index in self._steps or not self.holds(index):
            raise NotRead("its weights are computed at run time")
        if element not in elements.BITS:
            raise NotRead(f"its type {element} is not read")
        bits, count = elements.BITS[element], math.prod(shape)
        check_claim(shape, -(-bits // 8))
        if tensor.Sparsity() is not None:
            return densify(elements.decode(data, element), shape, tensor.Sparsity())
        size = -(-count * bits // 8)
        if len(data) < size or (bits < 8 and len(data) > size):  # spare bytes might pad each row
            raise NotRead(f"its {len(data):,} bytes do not fit {element} of shape {shape}")
        return elements.decode(data[:size], element)[:count].reshape(shape)

    def _quantized(self, tensor: Any, codes: Array) -> CodedArray:
        quantization = tensor.Quantization()
        if quantization is None:
            return CodedArray(codes)
        if (scheme := quantization.DetailsType()) == _BLOCKWISE and quantization.Details() is not None:
            scale, zero_point = self._by_blocks(quantization.Details(), codes.shape)
        elif scheme:
            raise NotRead(f"its quantization ({_SCHEMES.get(scheme, f'number {scheme}')}) is not read")
        elif not quantization.ScaleLength() or codes.dtype.kind == "f":
            if quantization.ScaleLength() and schema.element_of(tensor).startswith("float8"):
                raise NotRead("float8 with a scale is not read")
            return CodedArray(codes)
        else:
            axis = quantization.QuantizedDimension()
            scale = _along(axis, quantization.ScaleAsNumpy().copy(), codes.shape)
            zero_point = _along(axis, np.array(vector(quantization, "ZeroPoint") or [0]), codes.shape)
        return CodedArray(codes).quantized(scale, zero_point)

    def _by_blocks(self, details: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Blocks run along the last axis. Their scales and zero points are tensors of their own."""
        scales, zero_points, size = (schema.integer_field(details, slot) for slot in range(3))
        *others, size = schema.vector_field(details, 3, "<i4").tolist() or [size]
        if not shape or size < 1 or shape[-1] % size or any(side != 1 for side in others):
            raise NotRead("its blocks do not divide its rows, and such blocks are not read")
        grid = (*shape[:-1], shape[-1] // size)

        def spread(index: int) -> Array:
            values = self._codes(index) if self.holds(index) else None
            if values is None or values.shape not in (grid, (math.prod(grid),)):
                raise NotRead(f"its block scales or zero points are no constants of shape {grid}")
            return np.repeat(values.reshape(grid), size, axis=-1)

        scale = spread(scales)
        if scale.dtype.kind != "f":
            raise NotRead(f"block scales of type {scale.dtype} are not read")
        return scale.astype(np.float32), spread(zero_points) if zero_points >= 0 else np.zeros((), np.int64)


def _is_external(tensor: Any) -> bool:
    return schema.integer_field(tensor._tab, _EXTERNAL_BUFFER_SLOT) != 0


def _along(axis: int, values: Array, shape: tuple[int, ...]) -> Array:
    if values.size == 1:
        return values.reshape(())
    if len(shape) == 1:  # old converters give a bias the axis of its weights
        axis = 0
    if not 0 <= axis < len(shape) or shape[axis] != values.size:
        raise NotRead(f"its {values.size} scales or zero points do not fit axis {axis} of shape {shape}")
    return values.reshape([-1 if other == axis else 1 for other in range(len(shape))])
