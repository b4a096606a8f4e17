"""Model layers against LiteRT."""

import json

import numpy as np
import pytest
import safetensors.numpy
from support import DATA, needs_data

import cse_compiler as cc

RANDOM = np.random.default_rng(0)
WEIGHTS = RANDOM.standard_normal((4, 6)).astype(np.float32)
CODES = RANDOM.integers(-8, 8, (4, 6)).astype(np.int8)
SCALES = np.float32([0.5, 0.25, 3, 0.1])


def test_safetensors(tmp_path):
    path = tmp_path / "m.safetensors"
    safetensors.numpy.save_file({"conv": WEIGHTS.reshape(4, 2, 3), "codes": CODES, "bias": SCALES}, path)
    assert np.array_equal(cc.load_matrix(path, "conv"), WEIGHTS)
    assert np.array_equal(cc.load_matrix(path, "codes"), CODES)
    header = json.dumps({"w": {"dtype": "BF16", "shape": [1, 2], "data_offsets": [0, 4]}}).encode()
    path.write_bytes(len(header).to_bytes(8, "little") + header + b"\x80\x3f\x20\xc0")
    assert cc.load_matrix(path).tolist() == [[1, -2.5]]


@needs_data
@pytest.mark.parametrize(
    "path",
    sorted(path for suffix in ("onnx", "tflite", "safetensors") for path in DATA.glob(f"*/*.{suffix}")),
    ids=str,
)
def test_real_models_load_whole_and_are_refused_when_cut(path, tmp_path):
    tensors = cc.list_tensors(path)
    assert all(
        "depthwise" in tensor.problem or "no matrix" in tensor.problem for tensor in tensors if tensor.problem
    )
    assert cc.load_matrix(path, next(tensor.name for tensor in tensors if not tensor.problem)).any()
    content, cut = path.read_bytes(), tmp_path / path.name
    for size in 0, 10, len(content) // 2, len(content) - 9:
        cut.write_bytes(content[:size])
        with pytest.raises(cc.CompileError):
            cc.list_tensors(cut)


@needs_data
@pytest.mark.parametrize("name", ["ad01_int8", "vww_96_int8"])
@pytest.mark.filterwarnings("ignore")
def test_real_tflite_layers_agree_with_litert(name):
    litert = pytest.importorskip("ai_edge_litert.interpreter")
    path = DATA / f"mlperf_tiny/{name}.tflite"
    model = litert.Interpreter(
        str(path),
        experimental_op_resolver_type=litert.OpResolverType.BUILTIN_REF,
        experimental_preserve_all_tensors=True,
    )
    model.allocate_tensors()
    source = model.get_input_details()[0]
    model.set_tensor(source["index"], RANDOM.integers(-128, 128, source["shape"]).astype(np.int8))
    model.invoke()
    details = {one["index"]: one for one in model.get_tensor_details()}
    tensors, checked = {tensor.name: tensor for tensor in cc.list_tensors(path)}, 0
    for operator in model._get_ops_details():
        if operator["op_name"] not in ("FULLY_CONNECTED", "CONV_2D"):
            continue
        (x, weights, bias), y = operator["inputs"], operator["outputs"][0]
        tensor = tensors[details[weights]["name"]]
        if tensor.codes.shape[1] != details[x]["shape"][-1]:
            continue  # a window over several pixels
        (x_scale, x_zero), (y_scale, y_zero) = details[x]["quantization"], details[y]["quantization"]
        pixels = model.get_tensor(x).reshape(-1, tensor.codes.shape[1]).T.astype(np.int16) - x_zero
        sums = cc.compile(tensor.matrix(), "int16")(pixels) + model.get_tensor(bias)[:, None]
        # These models' ReLUs coincide with the lower end of int8.
        expected = np.clip(sums * tensor.scale * x_scale / y_scale + y_zero, -128, 127)
        assert np.abs(expected - model.get_tensor(y).reshape(-1, len(sums)).T).max() <= 1
        checked += 1
    assert checked >= 10
