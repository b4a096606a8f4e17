"""Builds TFLite files, and runs them in LiteRT."""

import flatbuffers
import numpy as np
import pytest

import cse_compiler as cc
from cse_compiler.model.calls import as_several, one_or_several

schema = pytest.importorskip("ai_edge_litert.schema_py_generated")
litert = pytest.importorskip("ai_edge_litert.interpreter")


def made(kind, **fields):
    table = getattr(schema, f"{kind}T")()
    assert set(fields) <= set(vars(table))
    vars(table).update(fields)
    return table


def codes_of(shape, bits=4):
    return np.random.default_rng(0).integers(-(2 ** (bits - 1)), 2 ** (bits - 1), shape).astype(np.int8)


def packed(codes, bits):
    fields = np.unpackbits(codes.view(np.uint8).reshape(-1, 1), axis=1, count=bits, bitorder="little")
    return np.packbits(fields, bitorder="little")


def affine(scale, zero=0, axis=0):
    scale = np.atleast_1d(scale).tolist()
    return made("QuantizationParameters", scale=scale, zeroPoint=[zero] * len(scale), quantizedDimension=axis)


class Net:
    def __init__(self, path):
        self.path = path / "m.tflite"
        self.model = made("Model", version=3, operatorCodes=[], subgraphs=[], buffers=[made("Buffer")])
        self.subgraph()

    def subgraph(self):
        self.graph = made("SubGraph", tensors=[], operators=[], inputs=[0])
        self.model.subgraphs.append(self.graph)

    def tensor(self, name, shape, kind="FLOAT32", data=None, **fields):
        if data is not None:
            self.model.buffers.append(made("Buffer", data=np.frombuffer(data.tobytes(), np.uint8)))
            fields["buffer"] = len(self.model.buffers) - 1
        kind = getattr(schema.TensorType, kind) if isinstance(kind, str) else kind
        self.graph.tensors.append(made("Tensor", name=name, shape=list(shape), type=kind, **fields))
        return len(self.graph.tensors) - 1

    def operator(self, kind, inputs, outputs, options=None, custom=None):
        code = getattr(schema.BuiltinOperator, kind) if isinstance(kind, str) else kind
        self.model.operatorCodes.append(
            made("OperatorCode", builtinCode=code, deprecatedBuiltinCode=min(code, 127), customCode=custom)
        )
        which = getattr(schema.BuiltinOptions, type(options).__name__[:-1]) if options else 0
        index = len(self.model.operatorCodes) - 1
        fields = {"inputs": inputs, "outputs": outputs, "builtinOptions": options}
        self.graph.operators.append(made("Operator", opcodeIndex=index, builtinOptionsType=which, **fields))
        self.graph.outputs = outputs[:1]
        return outputs[0] if outputs else None

    def connect(self, weights, kind="FLOAT32", **fields):
        y = self.tensor("y", (1, self.graph.tensors[weights].shape[0]), kind, **fields)
        self.operator("FULLY_CONNECTED", [0, weights, -1], [y], made("FullyConnectedOptions"))

    def save(self):
        builder = flatbuffers.Builder()
        builder.Finish(self.model.Pack(builder), b"TFL3")
        self.path.write_bytes(builder.Output())
        return self.path

    def measure(self, resolver="BUILTIN_REF"):
        """The matrix by which LiteRT multiplies, a column at a time."""
        kind = getattr(litert.OpResolverType, resolver)
        run = litert.Interpreter(model_content=self.path.read_bytes(), experimental_op_resolver_type=kind)
        run.allocate_tensors()
        (x,), (y,), columns = run.get_input_details(), run.get_output_details(), []
        for unit in np.eye(x["shape"].prod()):
            run.set_tensor(x["index"], (unit + x["quantization"][1]).astype(x["dtype"]).reshape(x["shape"]))
            run.invoke()
            columns.append(run.get_tensor(y["index"]).ravel() * (y["quantization"][0] or 1))
        return np.transpose(columns)

    def check(self, expected, resolver="BUILTIN_REF"):
        loaded = cc.load_matrix(self.save(), dequantize=True)
        np.testing.assert_array_equal(loaded, expected)
        np.testing.assert_allclose(loaded, self.measure(resolver), rtol=1e-2, atol=1e-6)


def reference(path, x, output=None):
    """What LiteRT's reference kernels give for each sample of x. Several inputs or outputs are a tuple."""
    run = litert.Interpreter(
        model_content=path.read_bytes(),
        experimental_op_resolver_type=litert.OpResolverType.BUILTIN_REF,
        experimental_preserve_all_tensors=output is not None,
    )
    run.allocate_tensors()
    given, results = run.get_input_details(), []
    named = [one for one in run.get_tensor_details() if one["name"] == output] if output else []
    for batches in _in_batches(x, given[0]["shape"][0]):
        for one, batch in zip(given, batches, strict=True):
            run.set_tensor(one["index"], batch.reshape(one["shape"]))
        run.invoke()
        results.append([run.get_tensor(y["index"]) for y in named or run.get_output_details()])
    return one_or_several([*map(np.concatenate, zip(*results, strict=True))])


def micro_reference(path, x):
    """What TFLite Micro gives for each sample of x."""
    runtime = pytest.importorskip("tflite_micro.python.tflite_micro.runtime")
    run, results = runtime.Interpreter.from_bytes(path.read_bytes(), arena_size=2**20), []
    for batches in _in_batches(x, run.get_input_details(0)["shape"][0]):
        for place, batch in enumerate(batches):
            run.set_input(batch, place)
        run.invoke()
        results.append(run.get_output(0).copy())
    return np.concatenate(results)


def _in_batches(x, size):
    return zip(*(np.split(one, len(one) // size) for one in as_several(x)), strict=True)
