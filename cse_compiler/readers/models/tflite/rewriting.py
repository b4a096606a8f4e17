"""A TFLite file with new weights in some layers, and all else as it was.

A flatbuffer's tables point only forward. So the old file goes whole at the end of the new one, and only the
tables on the way from the root to the weights are made anew. They point into the old file for the rest, which
thus keeps operators, options and metadata that this package knows nothing of.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import flatbuffers
import numpy as np
import tflite

from cse_compiler.base.arrays import Array
from cse_compiler.model.graph import Model
from cse_compiler.model.source_file import SourceFile
from cse_compiler.model.steps import Layer
from cse_compiler.readers.models.tflite import schema
from cse_compiler.readers.models.tflite.network import model_of
from cse_compiler.readers.models.tflite.schema import vector

_ALIGNMENT = 16  # that the schema asks of a buffer's data
# Further slots are for debugging, and for other operators.
_MODEL_SLOTS, _SUBGRAPH_SLOTS, _OPERATOR_SLOTS = 10, 5, 5


class NewWeights(NamedTuple):
    """In steps of its tensors, y − y's zero point = scale × matrix·(x − x's zero point) + bias."""

    layer: Layer  # for its matrix
    scale: Array
    bias: Array


def has_one_scale(source: SourceFile, layer: str) -> bool:
    """Such a layer keeps to one, since older runtimes would silently use the first of several."""
    graph = next(schema.Flatbuffer(source.content).subgraphs())
    weights = graph.Tensors(graph.Operators(source.operators[layer]).Inputs(1))
    return bool(weights.Quantization().ScaleLength() <= 1)


def rewritten(source: SourceFile, layers: Mapping[str, NewWeights]) -> Model:
    """The model is read from the new file, so the two cannot differ."""
    writer = _Writer(source.content)
    for name, new in layers.items():
        writer.replace(source.operators[name], new, has_one_scale(source, name))
    return model_of(writer.finish(), (), source.runtime)


class _Writer:
    """Tables and vectors go by the builder's offsets, which count from the end."""

    def __init__(self, content: bytes) -> None:
        self.file, self.builder = schema.Flatbuffer(content), flatbuffers.Builder(2 * len(content))
        self.start = self._bytes(content) - 4
        root, graphs = self.file.root, list(self.file.subgraphs())
        self.graph = graph = graphs[0]
        self.tensors = [self._old(graph.Tensors(at)) for at in range(graph.TensorsLength())]
        self.operators = [self._old(graph.Operators(at)) for at in range(graph.OperatorsLength())]
        # A buffer that lies after the flatbuffer has its place in the file, which is about to change.
        self.buffers = [
            self._buffer(data.tobytes()) if root.Buffers(at).Offset() > 1 else self._old(root.Buffers(at))
            for at, data in enumerate(self.file.buffers)
        ]
        inputs = (vector(graph.Operators(at), "Inputs") for at in range(graph.OperatorsLength()))
        self.readers = Counter(index for own in inputs for index in own)
        self.owners = Counter(one.Tensors(at).Buffer() for one in graphs for at in range(one.TensorsLength()))

    def replace(self, place: int, new: NewWeights, one_scale: bool) -> None:
        operator, builder = self.graph.Operators(place), self.builder
        x, old_weights, old_bias = [*vector(operator, "Inputs"), -1][:3]
        x_scale, y_scale = (self.graph.Tensors(at).Quantization().Scale(0) for at in (x, operator.Outputs(0)))
        shape = vector(self.graph.Tensors(old_weights), "Shape")
        is_depthwise = self.file.kind_of(operator) == "DEPTHWISE_CONV_2D"
        depth = 1 if is_depthwise else shape[-1]
        codes = new.layer.filters(groups=new.layer.matrix.shape[1] // new.layer.taps // depth)
        codes = (codes.T if is_depthwise else codes).reshape(shape)
        scale = (new.scale[: 1 if one_scale else None] * y_scale / x_scale).astype(np.float32)
        is_unsigned = schema.element_of(self.graph.Tensors(x)) == "uint8"
        stored = (codes.astype(np.int64) + 128).astype(np.uint8) if is_unsigned else codes.astype(np.int8)
        name = schema.text(self.graph.Tensors(old_weights).Name())
        weights = self._tensor(old_weights, name, stored, scale, 128 * is_unsigned, 3 * is_depthwise)
        whole_bias = np.rint(new.bias / new.scale).astype("<i4")
        bias = self._tensor(old_bias, f"{name}/bias", whole_bias, scale * x_scale, 0, 0)
        inputs = builder.CreateNumpyVector(np.array([x, weights, bias], "<i4"))
        self._start_copy(operator, _OPERATOR_SLOTS, {1: inputs}, scalars=(0, 3))
        tflite.OperatorAddOpcodeIndex(builder, operator.OpcodeIndex())
        tflite.OperatorAddBuiltinOptionsType(builder, operator.BuiltinOptionsType())
        self.operators[place] = builder.EndObject()

    def finish(self) -> bytes:
        builder, root = self.builder, self.file.root
        lists = {0: self._tables(self.tensors), 3: self._tables(self.operators)}
        self._start_copy(self.graph, _SUBGRAPH_SLOTS, lists)
        graphs = [builder.EndObject(), *map(self._old, list(self.file.subgraphs())[1:])]
        lists = {2: self._tables(graphs), 4: self._tables(self.buffers)}
        self._start_copy(root, _MODEL_SLOTS, lists, scalars=(0,))
        tflite.ModelAddVersion(builder, root.Version())
        builder.Finish(builder.EndObject(), b"TFL3")
        return bytes(builder.Output())

    def _tensor(self, old: int, name: str, values: Array, scale: Array, zero_point: int, axis: int) -> int:
        """The index of a new constant. It takes the place of the old one, unless others read that too."""
        builder, takes_place = self.builder, old >= 0 and self.readers[old] == 1
        takes_place = takes_place and len(self.file.buffers[self.graph.Tensors(old).Buffer()]) > 0
        buffer = self._stored(values.tobytes(), self.graph.Tensors(old).Buffer() if takes_place else None)
        scales = builder.CreateNumpyVector(scale.astype("<f4"))
        zero_points = builder.CreateNumpyVector(np.full(len(scale), zero_point, "<i8"))
        tflite.QuantizationParametersStart(builder)
        tflite.QuantizationParametersAddScale(builder, scales)
        tflite.QuantizationParametersAddZeroPoint(builder, zero_points)
        tflite.QuantizationParametersAddQuantizedDimension(builder, axis)
        quantization = builder.EndObject()
        shape = builder.CreateNumpyVector(np.array(values.shape, "<i4"))
        title = self._field(self.graph.Tensors(old), 3) if takes_place else builder.CreateString(name)
        tflite.TensorStart(builder)
        tflite.TensorAddShape(builder, shape)
        tflite.TensorAddType(builder, getattr(tflite.TensorType, values.dtype.name.upper()))
        tflite.TensorAddBuffer(builder, buffer)
        tflite.TensorAddName(builder, title)
        tflite.TensorAddQuantization(builder, quantization)
        index = old if takes_place else len(self.tensors)
        self.tensors[index : index + 1] = [builder.EndObject()]
        return index

    def _stored(self, data: bytes, old: int | None) -> int:
        """The index of a buffer with this data. The old bytes are overwritten, to keep the file small."""
        if (
            old is not None
            and self.owners[old] == 1
            and self.file.root.Buffers(old).DataLength() == len(data)
        ):
            first = len(self.builder.Bytes) - self._field(self.file.root.Buffers(old), 0) + 4
            self.builder.Bytes[first : first + len(data)] = data
            return old
        self.buffers.append(self._buffer(data))
        return len(self.buffers) - 1

    def _buffer(self, data: bytes) -> int:
        stored = self._bytes(data)
        tflite.BufferStart(self.builder)
        tflite.BufferAddData(self.builder, stored)
        return int(self.builder.EndObject())

    def _bytes(self, data: bytes) -> int:
        self.builder.Prep(_ALIGNMENT, len(data))
        return int(self.builder.CreateByteVector(data))

    def _tables(self, tables: Sequence[int]) -> int:
        self.builder.StartVector(4, len(tables), 4)
        for table in reversed(tables):
            self.builder.PrependUOffsetTRelative(table)
        return int(self.builder.EndVector())

    def _start_copy(
        self, table: Any, slots: int, new: Mapping[int, int], scalars: Sequence[int] = ()
    ) -> None:
        """Begins a table that points where this one does, but for the `new` slots. It lacks the scalars."""
        self.builder.StartObject(slots)
        for slot in range(slots):
            if slot not in scalars:
                self.builder.PrependUOffsetTRelativeSlot(slot, new.get(slot) or self._field(table, slot), 0)

    def _old(self, table: Any) -> int:
        return int(self.start - table._tab.Pos)

    def _field(self, table: Any, slot: int) -> int:
        """What an old table points to in this slot, or 0."""
        offset = table._tab.Offset(4 + 2 * slot)
        return int(offset and self.start - table._tab.Indirect(table._tab.Pos + offset))
