"""Fused, contrib and quantized operators against ONNX Runtime."""

import numpy as np
import onnx
import pytest
from onnx.helper import make_node
from onnx_support import assert_read_as_run, contrib, listed, matmul, model_of, run_onnx
from onnxruntime import quantization

import cse_compiler as cc

RANDOM = np.random.default_rng(1)
W = RANDOM.standard_normal((6, 4)).astype(np.float32)
CODES = RANDOM.integers(-8, 8, (6, 4)).astype(np.int8)
QUANTIZED = {"w": CODES, "s": np.float32([1, 2, 3, 4]), "z": np.int8([1, 0, -2, 3]), "one": np.float32(1)}
INTEGER = {"dtype": np.uint8, "xz": np.uint8(0), **QUANTIZED}
LINEAR_INPUTS = ["x", "one", "xz", "w", "s", "z"]
RELU = {"activation": "LeakyRelu"}  # with a slope of 1

MODELS = {
    "FusedGemm": model_of(
        [contrib("FusedGemm", ["x", "w"], transB=1, alpha=0.5, activation_alpha=1.0, **RELU)], (6, 6), w=W.T
    ),
    "FusedMatMul": model_of([contrib("FusedMatMul", ["x", "w"], transB=1, alpha=3.0)], (6, 6), w=W.T),
    "TransposeMatMul": model_of([contrib("TransposeMatMul", ["x", "w"])], (6, 6), w=W),
    "FusedConv": model_of(
        [contrib("FusedConv", ["x", "w"], activation_params=[1.0], **RELU)],
        (6, 2, 3, 1),
        w=W.T.reshape(4, 2, 3, 1),
    ),
    "MatMulInteger16": model_of(
        [contrib("MatMulInteger16", ["x", "w"])], (6, 6), np.int16, w=CODES.astype(np.int16)
    ),
    "QGemm": model_of([contrib("QGemm", LINEAR_INPUTS, alpha=0.5)], (6, 6), **INTEGER),
    "DynamicQuantizeMatMul": model_of(
        [contrib("DynamicQuantizeMatMul", ["x", "w", "s", "z"])], (6, 6), **QUANTIZED
    ),
    "MatMulIntegerToFloat": model_of(
        [contrib("MatMulIntegerToFloat", ["x", "w", "one", "s", "xz", "z"])], (6, 6), **INTEGER
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_contrib_operators(tmp_path, name):
    assert_read_as_run(MODELS[name], tmp_path)


@pytest.mark.parametrize(
    ("operator", "settings", "x_shape"),
    [
        ("QLinearMatMul", {}, (6, 6)),
        ("QLinearConv", {}, (6, 6, 1, 1)),
        ("QLinearConv", {"domain": "com.microsoft", "channels_last": 1}, (6, 1, 1, 6)),
    ],
)
def test_qlinear_operators(tmp_path, operator, settings, x_shape):
    nodes = [
        make_node(operator, [*LINEAR_INPUTS, "one", "yz"], ["q"], **settings),
        make_node("DequantizeLinear", ["q", "one", "yz"], ["y"]),
    ]
    changed = {"w": CODES.T.reshape(4, 6, 1, 1), "z": np.int8(2)} if "Conv" in operator else {}
    assert_read_as_run(model_of(nodes, x_shape, yz=np.uint8(128), **INTEGER | changed), tmp_path)


@pytest.mark.parametrize("quantized", [False, True])
def test_attention_weights_stack_queries_keys_and_values(tmp_path, quantized):
    codes, x = RANDOM.integers(-4, 4, (4, 12)), RANDOM.integers(0, 3, (1, 5, 4))
    constants = {"b": np.zeros(12, np.float32), "one": np.float32(1), "s": np.float32(0.125), "z": np.int8(1)}
    inputs = ["x", "w", "b", *["one", "s", "", "", "z"] * quantized]
    node = contrib("Q" * quantized + "Attention", inputs, num_heads=1)
    dtype, w = (np.uint8, codes.astype(np.int8)) if quantized else (np.float32, np.float32(codes / 8))
    model = model_of([node], x.shape, dtype, w=w, **constants)
    queries, keys, values = np.split(x[0] @ listed(model, tmp_path)[0].matrix(True).T, 3, axis=1)
    scores = np.exp(queries @ keys.T / 2)
    expected = run_onnx(model, {"x": x.astype(dtype)})[0][0]
    np.testing.assert_allclose(scores / scores.sum(1, keepdims=True) @ values, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("bits", "zeros", "shuffled"),
    [(bits, zeros, False) for bits in (2, 4, 8) for zeros in ("", "packed")]
    + [(4, "float", False), (4, "middle", True), (4, "float", True), (4, "", True)],
)
def test_matmul_nbits(tmp_path, bits, zeros, shuffled):
    columns = 48 if shuffled else 40  # three blocks, so packed zero points leave part of a byte over
    constants = {
        "w": RANDOM.integers(0, 256, (5, 3, 2 * bits), np.uint8),
        "s": RANDOM.random((5, 3), np.float32),
        "packed": RANDOM.integers(0, 256, (5, -(-3 * bits // 8)), np.uint8),
        "middle": np.full((5, 2), 0x88, np.uint8),
        "float": 8 * RANDOM.random((5, 3), np.float32),
        "g": RANDOM.permutation(np.arange(columns, dtype=np.int32) // 16),
    }
    inputs = ["x", "w", "s", zeros, *["g"] * shuffled]
    node = contrib("MatMulNBits", inputs, N=5, K=columns, bits=bits, block_size=16)
    tensor = assert_read_as_run(model_of([node], (columns, columns), **constants), tmp_path, 1e-4)
    assert tensor.codes.dtype == np.uint8


def test_packed_zero_points_with_g_idx_are_named(tmp_path):
    node = contrib("MatMulNBits", ["x", "w", "s", "z", "g"], N=1, K=16, bits=4, block_size=16)
    parts = {"w": np.ones((1, 1, 8), np.uint8), "s": np.float32([1]), "g": np.zeros(16, np.int32)}
    assert "g_idx" in listed(model_of([node], (1, 16), z=np.uint8([3]), **parts), tmp_path)[0].problem


class OneSample(quantization.CalibrationDataReader):
    def __init__(self, shape):
        self.samples = iter([{"x": np.eye(6, dtype=np.float32).reshape(shape)}])

    def get_next(self):
        return next(self.samples, None)


@pytest.mark.parametrize("per_channel", [False, True])
@pytest.mark.parametrize("operator", ["MatMul", "Gemm", "Conv"])
@pytest.mark.parametrize("form", ["dynamic", "QDQ", "QOperator"])
def test_the_output_of_onnx_runtimes_quantizers_has_its_true_scale(tmp_path, form, operator, per_channel):
    shape, w = ((6, 6, 1, 1), W.T.reshape(4, 6, 1, 1)) if operator == "Conv" else ((6, 6), W)
    inputs = ["x", "w"] if operator == "MatMul" else ["x", "w", "b"]
    model = model_of([make_node(operator, inputs, ["y"])], shape, w=w, b=np.ones(4, np.float32))
    model.graph.output[0].type.tensor_type.elem_type = onnx.TensorProto.FLOAT
    onnx.save(model, source := tmp_path / "float.onnx")
    path = tmp_path / "quantized.onnx"
    if form == "dynamic":
        quantization.quantize_dynamic(source, path, per_channel=per_channel)
    else:
        quantization.quantize_static(
            source, path, OneSample(shape), quantization.QuantFormat[form], per_channel=per_channel
        )
    assert cc.load_matrix(path).dtype.kind in "iu"
    np.testing.assert_allclose(cc.load_matrix(path, dequantize=True), W.T, atol=np.abs(W).max() / 250)


@pytest.mark.parametrize("domain", ["qonnx.custom_op.general", "onnx.brevitas", "finn.custom_op.general"])
@pytest.mark.parametrize(
    ("mode", "codes"),
    [
        ("ROUND", [-2, -2, -1, 0, 1, 2]),
        ("HALF_EVEN", [-2, -2, -1, 0, 1, 2]),
        ("CEIL", [-2, -1, -1, 1, 1, 2]),
        ("FLOOR", [-3, -2, -2, 0, 0, 1]),
        ("UP", [-3, -2, -2, 1, 1, 2]),
        ("DOWN", [-2, -1, -1, 0, 0, 1]),
        ("HALF_UP", [-3, -2, -1, 1, 1, 2]),
        ("HALF_DOWN", [-2, -1, -1, 0, 1, 1]),
    ],
)
def test_qonnx_rounding_modes(tmp_path, domain, mode, codes):
    numbers = {"zero": 0, "one": 1, "four": 4, "six": 6}
    constants = {name: np.float32(number) for name, number in numbers.items()}
    for operator, inputs, scale in (
        ("Quant", ["four", "zero", "four"], 4),
        ("Trunc", ["one", "zero", "six", "four"], 1),
        ("Trunc", ["one", "zero", "six", "four", "four"], 4),
    ):
        node = make_node(operator, ["w", *inputs], ["q"], domain=domain, rounding_mode=mode)
        model = model_of([node, matmul("q")], (1, 6), w=np.float32([[-10, -6, -5, 2, 3, 6]]).T, **constants)
        (tensor,) = listed(model, tmp_path)
        assert (tensor.codes.tolist(), tensor.scale.item()) == ([codes], scale)


@pytest.mark.parametrize(
    ("operator", "suffix"), [("MVAU_hls", ".hls"), ("MVAU_rtl", ".rtl"), ("MatrixVectorActivation", "")]
)
def test_finn_matrix_units(tmp_path, operator, suffix):
    node = make_node(operator, ["x", "w"], ["y"], domain=f"finn.custom_op.fpgadataflow{suffix}", MW=6, MH=4)
    assert np.array_equal(listed(model_of([node], (1, 6), w=W), tmp_path)[0].matrix(), W.T)
