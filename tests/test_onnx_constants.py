"""Element types, storage, opsets and functions; and what is not read is still listed."""

import gzip

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper
from onnx.helper import make_node
from onnx_support import assert_read_as_run, contrib, listed, matmul, model_of

import cse_compiler as cc

W = np.random.default_rng(2).standard_normal((4, 3)).astype(np.float32)
SCALE = np.float32(0.5)
DEQUANTIZE = make_node("DequantizeLinear", ["w", "s"], ["d"])


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize(
    ("element_type", "words", "values"),
    [
        (16, [0x3F80, 0xC020, 0], [1, -2.5, 0]),  # bfloat16
        (17, [0x38, 0xC2, 0x7E], [1, -2.5, 448]),  # the four float8 types
        (18, [0x40, 0xCA, 0x7F], [1, -2.5, 240]),
        (19, [0x3C, 0xC1, 0x7B], [1, -2.5, 57344]),
        (20, [0x40, 0xC5, 0x7F], [1, -2.5, 57344]),
        (21, [0xF1, 0x08], [1, 15, 8]),  # uint4, int4, float4
        (22, [0xF1, 0x08], [1, -1, -8]),
        (23, [0xF1, 0x03], [0.5, -6, 1.5]),
        (24, [127, 126, 130], [1, 0.5, 8]),  # powers of two
        (25, [0b101101], [1, 3, 2]),  # uint2, int2
        (26, [0b101101], [1, -1, -2]),
    ],
)
def test_element_types_that_numpy_lacks(tmp_path, element_type, words, values, raw):
    content = np.array(words, "<u2" if element_type == 16 else "u1").tobytes()
    data = {"raw_data": content} if raw else {"int32_data": words}
    w = onnx.TensorProto(data_type=element_type, dims=[1, 3], **data)
    nodes = [make_node("Transpose", ["w"], ["t"]), matmul("t")]
    assert listed(model_of(nodes, (3, 3), w=w), tmp_path)[0].matrix().tolist() == [values]
    if element_type not in (16, 23, 24):  # the runtime dequantizes the others
        model = model_of([DEQUANTIZE, matmul("d")], (1, 1), opset=25, w=w, s=SCALE)
        assert_read_as_run(model, tmp_path)


@pytest.mark.parametrize("element_type", [2, 3, 4, 5, 17, 19, 21, 22])
def test_quantizing_a_constant_in_blocks(tmp_path, element_type):
    blocks = {"axis": 0, "block_size": 3}
    nodes = [
        make_node("QuantizeLinear", ["w", "s"], ["q"], output_dtype=element_type, **blocks),
        make_node("DequantizeLinear", ["q", "s"], ["d"], **blocks),
        matmul("d"),
    ]
    assert_read_as_run(
        model_of(nodes, (4, 4), w=W, s=np.float32([[0.1, 0.002, 0.3], [1, 0.5, 0.01]])), tmp_path
    )


@pytest.mark.parametrize("element_type", [10, 16, 17, 20])
def test_casts_round(tmp_path, element_type):
    nodes = [make_node("Cast", ["w"], ["n"], to=element_type), make_node("Cast", ["n"], ["f"], to=1)]
    (tensor,) = listed(model_of([*nodes, matmul("f")], (1, 1), w=np.float32([[1.0001, -3.0001]])), tmp_path)
    assert tensor.matrix().tolist() == [[1], [-3]]


@pytest.mark.parametrize("as_node", [False, True])
@pytest.mark.parametrize("indices", [[1, 5, 9], [[0, 1], [1, 2], [3, 0]]])
def test_sparse_constants(tmp_path, indices, as_node):
    values = numpy_helper.from_array(np.float32([1, -2, 3]), "w")
    sparse = helper.make_sparse_tensor(values, numpy_helper.from_array(np.int64(indices)), [4, 3])
    model = model_of(
        [make_node("Constant", [], ["w"], sparse_value=sparse)] * as_node + [matmul("w")], (4, 4)
    )
    model.graph.sparse_initializer.extend([] if as_node else [sparse])
    assert assert_read_as_run(model, tmp_path).name == "w"


@pytest.mark.parametrize("opset", [9, 11])
def test_the_models_opset_is_honoured(tmp_path, opset):
    old = opset < 10
    nodes = [
        make_node("Unsqueeze", ["w"], ["u"], axes=[3, 0]),
        make_node("Squeeze", ["u"], ["s"], axes=[0, 3]),
        make_node("Clip", ["s"], ["c"], max=0.5) if old else make_node("Clip", ["s", "", "top"], ["c"]),
        make_node("Split", ["c"], ["left", "right"], axis=1, split=[1, 2]),
        matmul("right"),
    ]
    assert_read_as_run(model_of(nodes, (4, 4), opset=opset, w=W, top=SCALE), tmp_path)


def function_of(name, inputs, nodes, **settings):
    opsets = [helper.make_opsetid("", 21), helper.make_opsetid("local", 1)]
    return helper.make_function("local", name, inputs, ["c"], nodes, opsets, **settings)


def test_local_functions_take_arguments_and_attributes(tmp_path):
    gemm = make_node("Gemm", ["a", "b", "bias"], ["c"])
    gemm.attribute.add(name="alpha", ref_attr_name="gain", type=onnx.AttributeProto.FLOAT)
    functions = [
        function_of("Linear", ["a", "b", "bias"], [gemm], attributes=["gain"]),
        function_of("Turn", ["a"], [make_node("Transpose", ["a"], ["c"])]),
    ]
    nodes = [
        make_node("Turn", ["w"], ["t"], domain="local"),
        make_node("Linear", ["x", "t"], ["y"], domain="local", gain=3.0),
    ]
    assert assert_read_as_run(model_of(nodes, (3, 3), functions=functions, w=W), tmp_path).name == "w"


def test_a_subgraph_sees_outer_constants_unless_it_hides_them(tmp_path):
    hiding = [helper.make_empty_tensor_value_info("w")]
    bodies = [helper.make_graph([matmul("w")], "body", inputs, []) for inputs in ([], hiding)]
    nodes = [make_node("Loop", ["x"], [f"y{index}"], body=body) for index, body in enumerate(bodies)]
    seen, hidden = listed(model_of(nodes, (4, 4), w=W), tmp_path)
    assert np.array_equal(seen.matrix(), W.T) and "run time" in hidden.problem


def test_external_data(tmp_path):
    path, model = tmp_path / "m.onnx", model_of([matmul("w")], (4, 4), before=-W, w=W, after=2 * W)
    onnx.save(model, path, save_as_external_data=True, location="m.data", size_threshold=0)
    assert np.array_equal(cc.load_matrix(path), W.T)
    (tmp_path / "m.data").unlink()
    assert "external data 'm.data'" in cc.list_tensors(path)[0].problem


@pytest.mark.parametrize(
    ("nodes", "problem"),
    [
        ([make_node("Conv", ["x", "w"], ["y"], domain="com.microsoft.nchwc")], "NCHWc"),
        ([make_node("MatMul", ["x", "w"], ["y"], domain="vendor")], "vendor.MatMul is not read"),
        ([make_node("Mystery", ["x", "w"], ["y"])], "Mystery is not read"),
        ([make_node("Transpose", ["w"], ["t"], domain="vendor"), matmul("t")], "vendor.Transpose"),
        ([make_node("Transpose", ["w"], ["t"], perm=[0, 7]), matmul("t")], "Transpose node"),
        ([make_node("Tile", ["w", "huge"], ["t"]), matmul("t")], "over the limit"),
        ([make_node("Cast", ["w"], ["t"], to=99), matmul("t")], "element type 99"),
        ([make_node("Einsum", ["w", "x"], ["y"], equation="ij,bi->bj")], "Einsum"),
        ([make_node("Gather", ["w", "x"], ["y"])], "embedding"),
        ([contrib("NhwcConv", ["x", "w"])], "NhwcConv"),
        ([contrib("MatMulNBits", ["x", "w"], N=4, K=8, block_size=16, bits=3)], "3 bits"),
        ([contrib("MatMulNBits", ["x", "w"], weight_prepacked=1)], "GPU"),
        ([make_node("MVAU", ["x", "w"], ["y"], domain="finn", binaryXnorMode=1)], "XNOR"),
    ],
)
def test_an_odd_layer_is_named_and_the_next_is_read(tmp_path, nodes, problem):
    last = make_node("MatMul", ["y", "v"], ["z"])
    odd, plain = listed(model_of([*nodes, last], (4, 4), w=W, v=W.T, huge=[2**20, 2**20]), tmp_path)
    assert odd.name == "w" and problem in odd.problem
    assert np.array_equal(plain.matrix(), W)


def test_a_function_that_calls_itself_is_named(tmp_path):
    endless = function_of("F", ["a"], [make_node("F", ["a"], ["c"], domain="local")])
    model = model_of([make_node("F", ["x"], ["y"], domain="local")], (1,), functions=[endless])
    assert "too deeply" in listed(model, tmp_path)[0].problem


def test_a_long_vector_is_listed_unless_it_is_known_as_a_bias(tmp_path):
    nodes = [contrib("BiasGelu", ["x", "b"]), make_node("Dense", ["y", "flat"], ["z"], domain="vendor")]
    model = model_of(nodes, (1, 64), b=np.ones(64), flat=np.ones(128))
    assert [tensor.name for tensor in listed(model, tmp_path)] == ["flat"]


def test_a_gzipped_model_is_not_called_damaged(tmp_path):
    path = tmp_path / "m.onnx.gz"
    path.write_bytes(gzip.compress(model_of([matmul("w")], (4, 4), w=W).SerializeToString()))
    assert np.array_equal(cc.load_matrix(path), W.T)
