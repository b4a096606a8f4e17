"""TensorFlow Lite (LiteRT) models."""

from typing import Any

import numpy as np
import tflite

from cse_compiler.arrays import Array
from cse_compiler.errors import CompileError
from cse_compiler.readers.file import File
from cse_compiler.readers.limits import check_claim
from cse_compiler.readers.tensor import Tensor, as_rows, compact

_PRODUCTS = ("FULLY_CONNECTED", "CONV_2D", "BATCH_MATMUL")
_OTHER_LAYERS = {
    "DEPTHWISE_CONV_2D": "a depthwise convolution filters each channel on its own",
    "TRANSPOSE_CONV": "it is a transposed convolution",
    "CONV_3D": "3-D convolutions are not read",
    "LSTM": "it is a recurrent layer",
    "UNIDIRECTIONAL_SEQUENCE_LSTM": "it is a recurrent layer",
    "RNN": "it is a recurrent layer",
    "SVDF": "it is a recurrent layer",
}
_OPERATORS = {code: name for name, code in vars(tflite.BuiltinOperator).items() if name.isupper()}
_TYPES = {code: name.lower() for name, code in vars(tflite.TensorType).items() if name.isupper()}
_NUMPY_TYPES = ("float16", "float32", "float64", "int8", "uint8", "int16", "int32", "int64")


def read(file: File) -> list[Tensor]:
    path = file.path
    content = path.read_bytes()
    if content[4:8] != b"TFL3":
        raise CompileError("this is no TFLite file: it lacks the TFL3 mark")
    model = tflite.Model.GetRootAs(content, 0)
    buffers = [_buffer(model.Buffers(index), content) for index in range(model.BuffersLength())]
    tensors = []
    for graph in map(model.Subgraphs, range(model.SubgraphsLength())):
        stored_as: dict[int, int] = {}
        for operator in map(graph.Operators, range(graph.OperatorsLength())):
            code = model.OperatorCodes(operator.OpcodeIndex())
            kind = _OPERATORS.get(max(code.BuiltinCode(), code.DeprecatedBuiltinCode()), "")
            if kind in ("DEQUANTIZE", "DENSIFY"):
                stored_as[operator.Outputs(0)] = stored_as.get(operator.Inputs(0), operator.Inputs(0))
            elif kind in _PRODUCTS or kind in _OTHER_LAYERS:
                index = next(one for one in operator.InputsAsNumpy()[1:].tolist() if one >= 0)
                weights = graph.Tensors(stored_as.get(index, index))
                tensors.append(
                    _layer(
                        kind, operator, graph.Tensors(operator.Inputs(0)), weights, buffers[weights.Buffer()]
                    )
                )
    return tensors


def _buffer(buffer: Any, content: bytes) -> Array:
    if buffer.Offset() > 1:  # big models keep their weights after the flatbuffer
        return np.frombuffer(content, np.uint8, buffer.Size(), buffer.Offset())
    return np.asarray(buffer.DataAsNumpy()) if buffer.DataLength() else np.zeros(0, np.uint8)


def _layer(kind: str, operator: Any, source: Any, weights: Any, data: Array) -> Tensor:
    name, element = (weights.Name() or b"").decode(errors="replace"), _TYPES.get(weights.Type())
    shape = [weights.Shape(axis) for axis in range(weights.ShapeLength())]
    problem = _OTHER_LAYERS.get(kind, "")
    if not len(data):
        problem = problem or "its weights are computed at run time"
    elif weights.Sparsity() is not None:
        problem = "it is stored in TFLite's sparse encoding, which is not read"
    elif element not in (*_NUMPY_TYPES, "int4"):
        problem = f"its type {element} is not read"
    elif kind == "CONV_2D" and source.ShapeLength() == 4 and source.Shape(3) != shape[3]:
        problem = "it is a grouped convolution"
    elif kind == "BATCH_MATMUL" and np.prod(shape[:-2]) != 1:
        problem = "it is a batch of different matrices"
    if problem:
        return Tensor(name, operator=kind, problem=problem)

    count = check_claim(shape, 1)
    if element == "int4":  # two to a byte, the low half first
        codes = (np.column_stack([data << 4, data]).view(np.int8) >> 4).ravel()[:count].reshape(shape)
    else:
        codes = data.view(element).reshape(shape).copy()

    def oriented(array: Array) -> Array:
        if kind != "BATCH_MATMUL":
            return as_rows(array)
        options, table = tflite.BatchMatMulOptions(), operator.BuiltinOptions()
        if table is not None:
            options.Init(table.Bytes, table.Pos)
        return (
            array.reshape(shape[-2:]) if table is not None and options.AdjY() else array.reshape(shape[-2:]).T
        )

    quantization = weights.Quantization()
    if quantization is None or not quantization.ScaleLength() or codes.dtype.kind == "f":
        return Tensor(name, oriented(codes), operator=kind)

    def spread(values: Array) -> Array:
        along = [-1 if axis == quantization.QuantizedDimension() else 1 for axis in range(len(shape))]
        return compact(oriented(np.broadcast_to(np.reshape(values, along), shape)))

    return Tensor(
        name,
        oriented(codes),
        spread(quantization.ScaleAsNumpy()),
        spread(quantization.ZeroPointAsNumpy()),
        kind,
    )
