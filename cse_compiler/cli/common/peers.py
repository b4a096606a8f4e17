"""What `csec bench` times beside our code: SciPy and numpy, or a network's own runtime."""

import importlib
import math
import os
from collections.abc import Callable
from typing import Any

from cse_compiler.base.arrays import Array, DType
from cse_compiler.base.timing import TimedCall
from cse_compiler.cli.common.source import Source
from cse_compiler.ir.matrix import Sparse
from cse_compiler.model.saving import is_saved_model

_DENSE_ENTRIES = 2**28


def matrix_peers(matrix: Sparse, x: Array, dtype: DType) -> dict[str, TimedCall]:
    matrix, x = matrix.astype(dtype), x.astype(dtype)
    peers: dict[str, TimedCall] = {"scipy": (matrix.__matmul__, x)}
    if math.prod(matrix.shape) <= _DENSE_ENTRIES:
        peers["numpy"] = matrix.toarray().__matmul__, x
    return peers


def network_peers(source: Source, x: Array, threads: int) -> tuple[dict[str, TimedCall], dict[str, str]]:
    """The file's own runtime, or else a note on why it failed."""
    if source.output_tensor is not None or is_saved_model(source.path):  # no runtime runs just this model
        return {}, {}
    name, start = ("LiteRT", _litert) if ".tflite" in source.path.lower() else ("ONNX Runtime", _onnxruntime)
    try:
        (peer := start(source.path, x, threads))(x)
    except Exception as error:  # it may be absent, and each runtime has its own errors
        return {}, {name: f"skipped: {' '.join(str(error).split())[:120]}"}
    return {name: (peer, x)}, {}


def _litert(path: str, x: Array, threads: int) -> Callable[[Array], Any]:
    runtime = importlib.import_module("ai_edge_litert.interpreter")
    interpreter = runtime.Interpreter(path, num_threads=threads)
    given, result = interpreter.get_input_details()[0], interpreter.get_output_details()[0]["index"]
    if tuple(given["shape"]) != x.shape:
        interpreter.resize_tensor_input(given["index"], x.shape)
    interpreter.allocate_tensors()

    def run(x: Array) -> Any:
        interpreter.set_tensor(given["index"], x)
        interpreter.invoke()
        return interpreter.get_tensor(result)

    return run


def _onnxruntime(path: str, x: Array, threads: int) -> Callable[[Array], Any]:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    runtime = importlib.import_module("onnxruntime")
    settings = runtime.SessionOptions()
    settings.intra_op_num_threads, settings.log_severity_level = threads, 4
    session = runtime.InferenceSession(path, settings, providers=["CPUExecutionProvider"])
    name = session.get_inputs()[0].name
    return lambda x: session.run(None, {name: x})[0]
