"""Whole networks on an emulated Cortex-M4, checked against their own runtimes: docs/small-cores.md."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import onnx
from ai_edge_litert.interpreter import Interpreter, OpResolverType

import cse_compiler as cc
from benchmarks import common
from benchmarks.common import DATA, publish, table
from benchmarks.model_peers import onnxruntime
from benchmarks.models import qonnx
from cse_compiler.emulator import emulate_function

PAGE, TARGET = "small-cores.md", "cortex-m4"
MODELS = {
    "ad01": "mlperf_tiny/ad01_int8.tflite",
    "kws": "mlperf_tiny/kws_ref_model.tflite",
    "resnet": "mlperf_tiny/pretrainedResnet_quant.tflite",
    "vww": "mlperf_tiny/vww_96_int8.tflite",
    "TFC_1W1A": "finn/TFC_1W1A.onnx",
    "TFC_2W2A": "finn/TFC_2W2A.onnx",
    "mnist-conv": "onnx/mnist-conv.onnx",
    "espcn": "onnx/espcn_w4a4.onnx",
}
SMALLER_IMAGES = {"espcn": 12}  # the whole one would take minutes to emulate
FLOAT_TOLERANCE = 1e-5  # of the largest output


def litert(path, x, output=None):
    run = Interpreter(
        str(path),
        experimental_op_resolver_type=OpResolverType.BUILTIN_REF,
        experimental_preserve_all_tensors=True,
    )
    run.allocate_tensors()
    run.set_tensor(run.get_input_details()[0]["index"], x)
    run.invoke()
    named = (one for one in run.get_tensor_details() if one["name"] == output)
    return run.get_tensor(next(named, run.get_output_details()[0])["index"])


def onnx_result(path, x):
    """With the runtime that gave it."""
    if not any(node.op_type.endswith("Quant") for node in onnx.load(path).graph.node):
        return "ONNX Runtime", onnxruntime(path.read_bytes(), x)[1]
    return "qonnx", qonnx(path, x)


def with_smaller_image(path, side, folder):
    proto = onnx.load(path)
    for axis in proto.graph.input[0].type.tensor_type.shape.dim[2:]:
        axis.dim_value = side
    del proto.graph.value_info[:]
    proto.graph.output[0].type.tensor_type.ClearField("shape")
    onnx.save(proto, smaller := Path(folder, path.name))
    return smaller


def sample(model):
    """Noise in coarse blocks, which moves a network further from its resting state than fine noise does."""
    (shape, dtype), random = model.type(model.input), np.random.default_rng(0)
    coarse = random.random([-(-size // 4) if size > 4 else size for size in shape])
    x = coarse[np.ix_(*(np.arange(size) // (4 if size > 4 else 1) for size in shape))]
    x = (0.8 * x + 0.2 * random.random(shape))[None]
    return (x if dtype.kind == "f" else 255 * x + np.iinfo(dtype).min).astype(dtype)


def emulated(model, x):
    code = cc.emit(model, name="net", target=TARGET)
    y_type = code.output_shape, code.out_dtype
    return code, emulate_function(
        code.object, TARGET, "net_r", x[0], *y_type, scratch_bytes=code.scratch_bytes
    )


def checked(name, y, expected, tolerance):
    error = np.abs(y.astype(float) - expected[0]).max()
    if y.shape != expected.shape[1:] or not error <= tolerance:
        raise SystemExit(f"{name} differs from its runtime by {error}")
    return error


def agreement(name, path, model, x, y):
    if path.suffix == ".onnx":
        runtime, expected = onnx_result(path, x)
        peak = np.abs(expected).max()
        error = checked(name, y, expected, FLOAT_TOLERANCE * peak)
        return f"{runtime}: " + (f"within {error / peak:.0e}" if error else "equal")
    checked(name, y, litert(path, x), 0)
    if model.step(model.output).op == "quantized-softmax":  # which would hide errors in the logits
        (logits,) = model.inputs(model.output)
        run = emulated(cc.load_model(path, output=logits), x)[1]
        checked(name, run.y, litert(path, x, logits), 0)
    return "LiteRT: equal"


def row(name):
    path, side = DATA / MODELS[name], SMALLER_IMAGES.get(name)
    with tempfile.TemporaryDirectory() as folder:
        path = with_smaller_image(path, side, folder) if side else path
        model = cc.load_model(path)
        x = sample(model)
        code, run = emulated(model, x)
        agrees = agreement(name, path, model, x, run.y)
    flash, ram = code.nbytes, code.scratch_bytes + code.stack_bytes
    label = f"{name}, on {side}×{side}" if side else name
    estimate = f"{code.cycles / run.cycles - 1:+.0%}"
    common.goal(f"{name}: an estimate within 10%", abs(code.cycles / run.cycles - 1) <= 0.1)
    cells = [label, flash, ram, run.cycles, estimate, agrees]
    print(*cells, flush=True)
    return cells


if __name__ == "__main__":
    chosen = common.options(__doc__, MODELS)
    if not DATA.is_dir():
        raise SystemExit(f"{DATA} is absent; set CSEC_DATA")
    if chosen.write and set(chosen.parts) != set(MODELS):
        raise SystemExit("--write needs every model")
    warnings.filterwarnings("ignore", module="ai_edge_litert|qonnx")
    heading = ["model", "flash", "RAM", "cycles", "estimate", "against its runtime"]
    publish(PAGE, "models", table(heading, [row(name) for name in chosen.parts]), chosen.write)
