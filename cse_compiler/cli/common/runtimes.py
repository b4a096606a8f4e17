"""The runtimes of a network's file, which `csec bench` times beside our code and compares it with."""

import importlib
import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cse_compiler.base.archives import is_saved_model
from cse_compiler.base.arrays import Array
from cse_compiler.base.timing import TimedCall
from cse_compiler.cli.common.source import Source
from cse_compiler.compiler.model_checking import FLOAT_SLACK
from cse_compiler.model.calls import as_several
from cse_compiler.model.graph import Model
from cse_compiler.readers.networks import network_file

_MICRO_ARENA_BYTES = 2**26


Running = Callable[[Sequence[Array]], list[Any]]  # from the inputs to the outputs


class Runtime(NamedTuple):
    name: str
    start: Callable[[Sequence[Array]], Running]  # given inputs of the size that it will get


def timed_runtime(
    source: Source, model: Model, x: Any, threads: int
) -> tuple[dict[str, TimedCall], dict[str, str]]:
    """The file's own runtime, or else a note on why it failed."""
    inputs = as_several(x)
    for runtime in _runtimes(source, model, threads)[:1]:
        try:
            (run := runtime.start(inputs))(inputs)
        except Exception as error:  # it may be absent, and each runtime has its own errors
            return {}, {runtime.name: _skipped(error)}
        return {runtime.name: (run, inputs)}, {}
    return {}, {}


def differences(source: Source, model: Model, x: Any, y: Any, batch: int) -> dict[str, Any]:
    """A table of how far our y is from each runtime's. They get `batch` samples at a time."""
    rows, inputs, outputs = [], as_several(x), as_several(y)
    calls = list(zip(*(np.split(one, len(one) // batch) for one in inputs), strict=True))
    for runtime in _runtimes(source, model, 1):
        try:
            results = zip(*map(runtime.start(calls[0]), calls), strict=True)
            each = [
                _difference(ours, _as_array(theirs).reshape(ours.shape))
                for ours, theirs in zip(outputs, results, strict=True)
            ]
            row = {key: (max if "largest" in key else sum)(one[key] for one in each) for key in each[0]}
        except Exception as error:
            row = {"note": _skipped(error)}
        rows.append({"compared_with": runtime.name, **row})
    if rows and (count := rows[-1].get("differing")):
        warnings.warn(
            f"{count:,} of {rows[-1]['outputs']:,} outputs differ from those of {rows[-1]['compared_with']}, "
            f"by up to {rows[-1]['largest_difference']:.3g}",
            stacklevel=1,
        )
    return {"differences": rows} if rows else {}


def _as_array(results: Sequence[Any]) -> Array:
    """A ZipMap gives a dictionary for each sample."""
    return np.concatenate(
        [np.ravel([[*one.values()] for one in own] if isinstance(own, list) else own) for own in results]
    )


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


def _runtimes(source: Source, model: Model, threads: int) -> list[Runtime]:
    """The first is the one to beat, and the last the one to equal."""
    if source.output_tensor or is_saved_model(source.path):  # no runtime runs just this model
        return []
    kind, file = network_file(source.path)
    if kind.name == "ONNX":
        return [Runtime("ONNX Runtime", partial(_onnxruntime, source.path, model, threads))]
    litert = partial(_litert, file.content, model, threads)
    if source.runtime == "tflite-micro":
        return [
            Runtime("LiteRT", litert),
            Runtime("TFLite Micro", partial(_tflite_micro, file.content, model)),
        ]
    return [
        Runtime("LiteRT", litert),
        Runtime("LiteRT's reference kernels", partial(litert, kernels="BUILTIN_REF")),
    ]


def _skipped(error: Exception) -> str:
    return f"skipped: {' '.join(str(error).split())[:120]}"


def _litert(
    content: bytes, model: Model, threads: int, inputs: Sequence[Array], kernels: str = "AUTO"
) -> Running:
    runtime = importlib.import_module("ai_edge_litert.interpreter")
    interpreter = runtime.Interpreter(
        model_content=content,
        num_threads=threads,
        experimental_op_resolver_type=runtime.OpResolverType[kernels],
    )
    given, results = (
        interpreter.get_input_details(),
        [one["index"] for one in interpreter.get_output_details()],
    )
    for one, x in zip(given, inputs, strict=True):
        if tuple(one["shape"]) != x.shape and not model.states:
            interpreter.resize_tensor_input(one["index"], x.shape)
    interpreter.allocate_tensors()

    def run(inputs: Sequence[Array]) -> list[Any]:
        for one, x in zip(given, inputs, strict=True):
            interpreter.set_tensor(one["index"], x)
        interpreter.invoke()
        return [*map(interpreter.get_tensor, results)]

    return _in_turn(run, 1) if model.states and len(inputs[0]) > 1 else run


def _tflite_micro(content: bytes, model: Model, inputs: Sequence[Array]) -> Running:
    runtime = importlib.import_module("tflite_micro.python.tflite_micro.runtime")
    interpreter = runtime.Interpreter.from_bytes(content, arena_size=_MICRO_ARENA_BYTES)

    def run(inputs: Sequence[Array]) -> list[Any]:
        for place, x in enumerate(inputs):
            interpreter.set_input(x, place)
        interpreter.invoke()
        return [interpreter.get_output(place).copy() for place in range(len(model.output_names))]

    return _in_turn(run, interpreter.get_input_details(0)["shape"][0])


def _in_turn(run: Running, batch: int) -> Running:
    """For a runtime that takes only so many samples a call."""

    def run_all(inputs: Sequence[Array]) -> list[Any]:
        results = [run([x[at : at + batch] for x in inputs]) for at in range(0, len(inputs[0]), batch)]
        return [np.concatenate(own) for own in zip(*results, strict=True)]

    return run_all


def _onnxruntime(path: str, model: Model, threads: int, inputs: Sequence[Array]) -> Running:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    runtime = importlib.import_module("onnxruntime")
    settings = runtime.SessionOptions()
    settings.intra_op_num_threads, settings.log_severity_level = threads, 4
    session = runtime.InferenceSession(path, settings, providers=["CPUExecutionProvider"])
    names = model.input_names
    return lambda inputs: session.run(None, dict(zip(names, inputs, strict=True)))
