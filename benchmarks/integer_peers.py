"""The libraries for 8-bit products. Each takes int8 T, int8 x of shape (B, N) and the exact (B, M) result.

It yields, for each variant, a function to time and one that says whether its last result was right.
"""

import ctypes

import numpy as np

from benchmarks import peers
from benchmarks.peers import Absent, aligned


def xnnpack(matrix, x, exact):
    """It has no int32 output, so y is requantized to int8, and may be one step off."""
    try:
        from ai_edge_litert.interpreter import Interpreter
    except ImportError as error:
        raise Absent from error
    steps = np.maximum(np.abs(exact).max(axis=0), 127) / np.linspace(100, 120, len(matrix))
    for bits in (4, 8) if matrix.min() >= -8 and matrix.max() < 8 else (8,):
        model = Interpreter(model_content=_fully_connected(matrix, len(x), 1 / steps, bits), num_threads=1)
        model.allocate_tensors()
        model.set_tensor(0, x)
        if not any(operator["op_name"] == "DELEGATE" for operator in model._get_ops_details()):
            raise SystemExit(f"LiteRT did not hand {bits}-bit weights to XNNPACK")
        yield model.invoke, lambda model=model: np.abs(model.get_tensor(2) - exact / steps).max() <= 1


def _fully_connected(matrix, batch, scales, bits):
    import flatbuffers
    from ai_edge_litert import schema_py_generated as schema

    from benchmarks.model_peers import made

    def tensor(shape, scale=(1.0,), bits=8, buffer=0):
        affine = made("QuantizationParameters", scale=list(scale), zeroPoint=[0] * len(scale))
        kind = getattr(schema.TensorType, f"INT{bits}")
        return made("Tensor", shape=list(shape), type=kind, buffer=buffer, quantization=affine)

    (rows, columns), data = matrix.shape, matrix.view(np.uint8).ravel()
    if bits == 4:
        data = data[::2] & 15 | data[1::2] << 4
    operator = made(
        "Operator",
        inputs=[0, 1, -1],
        outputs=[2],
        builtinOptionsType=schema.BuiltinOptions.FullyConnectedOptions,
        builtinOptions=made("FullyConnectedOptions"),
    )
    tensors = [tensor((batch, columns)), tensor(matrix.shape, scales, bits, 1), tensor((batch, rows))]
    code = schema.BuiltinOperator.FULLY_CONNECTED
    model = made(
        "Model",
        version=3,
        operatorCodes=[made("OperatorCode", builtinCode=code, deprecatedBuiltinCode=code, version=10)],
        subgraphs=[made("SubGraph", tensors=tensors, operators=[operator], inputs=[0], outputs=[2])],
        buffers=[made("Buffer"), made("Buffer", data=data)],
    )
    builder = flatbuffers.Builder(data.size + 32 * rows + 4096)
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def onednn(matrix, x, exact):
    """Also with x + 128 as unsigned. That adds a constant to each row, which a bias would take off."""
    library = peers.c_library("onednn.c", "-ldnnl", "-lgomp")
    library.product_create.restype = ctypes.c_void_p
    for zero in 0, 128:
        fed, y = aligned(x.view(np.uint8) ^ zero), aligned(np.zeros(exact.shape, np.int32))
        sizes = map(ctypes.c_long, (*matrix.shape, len(x)))
        handle = library.product_create(*sizes, int(not zero), matrix.ctypes, fed.ctypes, y.ctypes)
        if not handle:
            raise SystemExit("oneDNN refused the matrix")
        handle = ctypes.c_void_p(handle)
        yield (
            lambda handle=handle, keep=fed: library.product_run(handle),
            lambda y=y, zero=zero: np.array_equal(y - zero * matrix.sum(axis=1), exact),
        )


def onnxruntime(matrix, x, exact):
    for run in peers.onnxruntime_peer(matrix, x.T):
        yield lambda run=run: run(None), lambda run=run: np.array_equal(run(None).T, exact)


def _in_floats(peer):
    """float32 holds these sums exactly."""

    def variants(matrix, x, exact):
        fed = aligned((x.T if len(x) > 1 else x[0]).astype(np.float32))
        for run in peer(matrix, fed):
            yield lambda run=run: run(fed), lambda run=run: np.array_equal(np.atleast_2d(run(fed).T), exact)

    return variants


INTEGER_PEERS = {"XNNPACK": xnnpack, "oneDNN": onednn, "ONNX Runtime": onnxruntime}
FLOAT_PEERS = {"OpenBLAS": _in_floats(peers.numpy_peer), "MKL": _in_floats(peers.mkl_peer)}
