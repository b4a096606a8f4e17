"""The runtimes of a network's file, which `csec bench` times beside our code and compares it with."""

import importlib
import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cse_compiler.base.archives import is_saved_model
from cse_compiler.base.arrays import Array
from cse_compiler.base.timing import TimedCall
from cse_compiler.cli.common.source import Source
from cse_compiler.compiler.model_checking import FLOAT_SLACK

_MICRO_ARENA_BYTES = 2**26


class Runtime(NamedTuple):
    name: str
    start: Callable[[str, Array, int], Callable[[Array], Any]]  # given the path, an x and the threads


def timed_runtime(source: Source, x: Array, threads: int) -> tuple[dict[str, TimedCall], dict[str, str]]:
    """The file's own runtime, or else a note on why it failed."""
    for runtime in _runtimes(source)[:1]:
        try:
            (run := runtime.start(source.path, x, threads))(x)
        except Exception as error:  # it may be absent, and each runtime has its own errors
            return {}, {runtime.name: _skipped(error)}
        return {runtime.name: (run, x)}, {}
    return {}, {}


def differences(source: Source, x: Array, y: Array, batch: int) -> dict[str, Any]:
    """A table of how far our y is from each runtime's. They get `batch` samples at a time."""
    rows = []
    for runtime in _runtimes(source):
        try:
            run = runtime.start(source.path, x[:batch], 1)
            theirs = np.concatenate([np.ravel(run(part)) for part in np.split(x, len(x) // batch)])
            row = _difference(y, theirs.reshape(y.shape))
        except Exception as error:
            row = {"note": _skipped(error)}
        rows.append({"compared_with": runtime.name, **row})
    if rows and (count := rows[-1].get("differing")):
        warnings.warn(
            f"{count:,} of {y.size:,} outputs differ from those of {rows[-1]['compared_with']}, "
            f"by up to {rows[-1]['largest_difference']:.3g}",
            stacklevel=1,
        )
    return {"differences": rows} if rows else {}


def _difference(ours: Array, theirs: Array) -> dict[str, Any]:
    """Floats differ only beyond their rounding."""
    is_same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    gaps = np.abs(np.where(is_same, 0, ours).astype(np.float64) - np.where(is_same, 0, theirs))
    is_float = ours.dtype.kind == "f"
    slack = FLOAT_SLACK * np.abs(theirs[np.isfinite(theirs)]).max(initial=0) if is_float else 0
    return {
        "outputs": ours.size,
        "differing": int(np.count_nonzero(~(gaps <= slack))),
        "largest_difference": float(gaps.max()) if is_float else int(gaps.max()),
    }


def _runtimes(source: Source) -> list[Runtime]:
    """The first is the one to beat, and the last the one to equal."""
    if source.output_tensor is not None or is_saved_model(source.path):  # no runtime runs just this model
        return []
    if source.file_format == "ONNX":
        return [Runtime("ONNX Runtime", _onnxruntime)]
    if source.runtime == "tflite-micro":
        return [Runtime("LiteRT", _litert), Runtime("TFLite Micro", _tflite_micro)]
    return [
        Runtime("LiteRT", _litert),
        Runtime("LiteRT's reference kernels", partial(_litert, kernels="BUILTIN_REF")),
    ]


def _skipped(error: Exception) -> str:
    return f"skipped: {' '.join(str(error).split())[:120]}"


def _litert(path: str, x: Array, threads: int, kernels: str = "AUTO") -> Callable[[Array], Any]:
    runtime = importlib.import_module("ai_edge_litert.interpreter")
    resolver = runtime.OpResolverType[kernels]
    interpreter = runtime.Interpreter(path, num_threads=threads, experimental_op_resolver_type=resolver)
    given, result = interpreter.get_input_details()[0], interpreter.get_output_details()[0]["index"]
    if tuple(given["shape"]) != x.shape:
        interpreter.resize_tensor_input(given["index"], x.shape)
    interpreter.allocate_tensors()

    def run(x: Array) -> Any:
        interpreter.set_tensor(given["index"], x)
        interpreter.invoke()
        return interpreter.get_tensor(result)

    return run


def _tflite_micro(path: str, x: Array, threads: int) -> Callable[[Array], Any]:
    runtime = importlib.import_module("tflite_micro.python.tflite_micro.runtime")
    interpreter = runtime.Interpreter.from_file(path, arena_size=_MICRO_ARENA_BYTES)

    def run(x: Array) -> Any:
        interpreter.set_input(x, 0)
        interpreter.invoke()
        return interpreter.get_output(0).copy()

    shape = interpreter.get_input_details(0)["shape"]  # which it cannot resize
    return lambda x: np.concatenate([run(part) for part in x.reshape(-1, *shape)])


def _onnxruntime(path: str, x: Array, threads: int) -> Callable[[Array], Any]:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    runtime = importlib.import_module("onnxruntime")
    settings = runtime.SessionOptions()
    settings.intra_op_num_threads, settings.log_severity_level = threads, 4
    session = runtime.InferenceSession(path, settings, providers=["CPUExecutionProvider"])
    name = session.get_inputs()[0].name
    return lambda x: session.run(None, {name: x})[0]
