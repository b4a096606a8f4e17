"""ONNX layers against ONNX Runtime."""

import numpy as np
import onnx
import pytest
from onnx.helper import make_node
from onnx_support import matmul, model_of, run_onnx
from support import DATA, needs_data

import cse_compiler as cc

RANDOM = np.random.default_rng(0)
WEIGHTS = RANDOM.standard_normal((4, 6)).astype(np.float32)
CODES = RANDOM.integers(-8, 8, (4, 6)).astype(np.int8)
SCALES = np.float32([0.5, 0.25, 3, 0.1])


LAYERS = {
    "MatMul": model_of([matmul("w")], (1, 6), w=WEIGHTS.T),
    "constant first": model_of([make_node("MatMul", ["w", "x"], ["y"])], (6, 1), w=WEIGHTS),
    "Gemm": model_of([make_node("Gemm", ["x", "w"], ["y"], alpha=2.0)], (1, 6), w=WEIGHTS.T),
    "Gemm transB": model_of([make_node("Gemm", ["x", "w"], ["y"], transB=1)], (1, 6), w=WEIGHTS),
    "Gemm transA": model_of([make_node("Gemm", ["w", "x"], ["y"], transA=1)], (6, 1), w=WEIGHTS.T),
    "Conv": model_of([make_node("Conv", ["x", "w"], ["y"])], (1, 2, 3, 1), w=WEIGHTS.reshape(4, 2, 3, 1)),
    "Reshape, Transpose": model_of(
        [
            make_node("Constant", [], ["shape"], value_ints=[4, -1]),
            make_node("Reshape", ["w", "shape"], ["r"]),
            make_node("Transpose", ["r"], ["t"]),
            matmul("t"),
        ],
        (1, 6),
        w=WEIGHTS.reshape(2, 2, 6),
    ),
    "DequantizeLinear": model_of(
        [
            make_node("DequantizeLinear", ["w", "s", "z"], ["d"], axis=0),
            make_node("Transpose", ["d"], ["t"]),
            matmul("t"),
        ],
        (1, 6),
        w=CODES,
        s=SCALES,
        z=np.int8([1, 0, -2, 3]),
    ),
    "blocks": model_of(
        [make_node("DequantizeLinear", ["w", "s"], ["d"], axis=0, block_size=4), matmul("d")],
        (1, 6),
        w=CODES.T,
        s=np.stack([SCALES, 2 * SCALES]),
    ),
    "QuantizeLinear": model_of(
        [
            make_node("QuantizeLinear", ["w", "s", "z"], ["q"]),
            make_node("DequantizeLinear", ["q", "s", "z"], ["d"]),
            matmul("d"),
        ],
        (1, 6),
        w=WEIGHTS.T,
        s=np.float32(0.3),
        z=np.uint8(128),
    ),
    "MatMulInteger": model_of(
        [make_node("MatMulInteger", ["x", "w", "", "z"], ["y"])], (1, 6), np.uint8, w=CODES.T, z=np.int8(3)
    ),
}


@pytest.mark.parametrize("name", LAYERS)
def test_onnx_layers_agree_with_onnx_runtime(tmp_path, name):
    onnx.save(model := LAYERS[name], tmp_path / "m.ONNX")
    shape = [side.dim_value for side in model.graph.input[0].type.tensor_type.shape.dim]
    x = np.arange(1, 7, dtype=np.uint8 if name == "MatMulInteger" else np.float32)
    kernel = cc.compile(cc.load_matrix(tmp_path / "m.ONNX", "w", dequantize=True))
    np.testing.assert_allclose(
        kernel(x), run_onnx(model, {"x": x.reshape(shape)})[0].ravel(), rtol=1e-5, atol=1e-5
    )


def test_codes_stay_apart_from_scales_and_zero_points(tmp_path):
    onnx.save(LAYERS["DequantizeLinear"], tmp_path / "m.onnx")
    (tensor,) = cc.list_tensors(tmp_path / "m.onnx")
    assert (tensor.codes.tolist(), tensor.scale.tolist()) == (CODES.tolist(), SCALES[:, None].tolist())
    assert cc.load_matrix(tmp_path / "m.onnx").tolist() == (CODES - [[1], [0], [-2], [3]]).tolist()


def test_qonnx_quantizers(tmp_path):
    weights, one, zero = np.float32([[-9, -0.5, 0, 0.5, 1.5, 9]]).T, np.float32(1), np.float32(0)
    for node, codes in (
        (make_node("Quant", ["w", "s", "z", "b"], ["q"], signed=1, narrow=1), [-3, 0, 0, 0, 2, 3]),
        (
            make_node("Quant", ["w", "s", "z", "b"], ["q"], signed=1, narrow=0, rounding_mode="floor"),
            [-4, -1, 0, 0, 1, 3],
        ),
        (make_node("Quant", ["w", "s", "z", "b"], ["q"], signed=0, narrow=0), [0, 0, 0, 0, 2, 7]),
        (make_node("BipolarQuant", ["w", "s"], ["q"]), [-1, -1, 1, 1, 1, 1]),
    ):
        onnx.save(
            model_of([node, matmul("q")], (1, 6), w=weights, s=one, z=zero, b=np.float32(3)),
            tmp_path / "m.onnx",
        )
        assert cc.load_matrix(tmp_path / "m.onnx").tolist() == [codes]


@pytest.mark.parametrize(
    ("node", "message"),
    [
        (make_node("Conv", ["x", "w"], ["y"], group=2), "grouped"),
        (make_node("ConvTranspose", ["x", "w"], ["y"]), "transposed"),
        (make_node("MatMul", ["x", "x"], ["y"]), "run time"),
        (matmul("w"), "batch of different"),
    ],
)
def test_layers_that_are_no_matrix_are_named(tmp_path, node, message):
    onnx.save(model_of([node], (1,), w=WEIGHTS.reshape(2, 2, 3, 2)), tmp_path / "m.onnx")
    with pytest.raises(cc.CompileError, match=f"cannot be expressed.*{message}"):
        cc.load_matrix(tmp_path / "m.onnx")


@needs_data
def test_a_real_onnx_layer_agrees_with_onnx_runtime():
    model = onnx.load(path := DATA / "onnx/mnist-conv.onnx")
    (node,) = [node for node in model.graph.node if node.op_type == "MatMul"]
    model.graph.output.extend(map(onnx.helper.make_empty_tensor_value_info, (node.input[0], node.output[0])))
    _, x, y = run_onnx(model, {"Input3": RANDOM.random((1, 1, 28, 28), np.float32)})
    np.testing.assert_allclose(cc.compile(cc.load_matrix(path, "Parameter193"))(x[0]), y[0], atol=1e-4)
