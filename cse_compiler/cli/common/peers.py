"""The runtimes that `bench --model` times beside a network."""

import importlib
import os
from collections.abc import Callable
from typing import Any

from cse_compiler.base.arrays import Array

Runner = Callable[[Array], Any]


def litert(path: str, x: Array, threads: int) -> Runner:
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


def onnxruntime(path: str, x: Array, threads: int) -> Runner:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    runtime = importlib.import_module("onnxruntime")
    settings = runtime.SessionOptions()
    settings.intra_op_num_threads, settings.log_severity_level = threads, 4
    session = runtime.InferenceSession(path, settings, providers=["CPUExecutionProvider"])
    name = session.get_inputs()[0].name
    return lambda x: session.run(None, {name: x})[0]


def peer_for(path: str) -> tuple[str, Callable[[str, Array, int], Runner]]:
    return ("LiteRT", litert) if ".tflite" in path.lower() else ("ONNX Runtime", onnxruntime)
