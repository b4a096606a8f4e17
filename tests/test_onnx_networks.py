"""Whole ONNX and QONNX networks, against ONNX Runtime and the qonnx package."""

import re
import tracemalloc

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network_runs import each_compiled_way, each_way
from onnx import helper
from onnx_networks import BLOCKS, Network, networks
from onnx_support import loaded, model_of, run_onnx, run_qonnx
from support import DATA, needs_data

import cse_compiler as cc

KINDS = pytest.mark.parametrize("kind", ["float", "qdq", "qonnx"])
EXAMPLES = settings().max_examples
MICROSOFT = {"domain": "com.microsoft"}
RANDOM = np.random.default_rng(0)


def expected(network, x):
    return (
        run_qonnx(network.model(), x) if network.kind == "qonnx" else run_onnx(network.model(), {"x": x})[0]
    )


def assert_close(y, wanted):
    assert (y.shape, y.dtype) == (wanted.shape, wanted.dtype)
    np.testing.assert_allclose(y, wanted, rtol=1e-4, atol=1e-4)


def assert_agrees(network, y, wanted):
    """A sample of a quantized network may meet a threshold, but most do not."""
    assert y.shape == wanted.shape
    errors = np.abs(y - wanted).reshape(len(y), -1).max(axis=1)
    good = np.sort(np.argsort(errors)[: len(y) - (network.kind != "float")])
    assert_close(y[good], wanted[good])


@KINDS
@given(st.data())
def test_random_networks(tmp_path, kind, data):
    network = data.draw(networks(kind))
    x, model = network.normal(4, *network.x_shape), network.model(network.pick("B", 1, 3))
    assert_agrees(network, loaded(model, tmp_path).evaluate(x), expected(network, x))


@KINDS
@each_compiled_way
@settings(max_examples=EXAMPLES // 10)
@given(st.data())
def test_random_networks_compiled(tmp_path, kind, way, data):
    network = data.draw(networks(kind))
    x = network.normal(3, *network.x_shape)
    assert_agrees(network, way(loaded(network.model(), tmp_path), x), expected(network, x))


def network_of(seed, kind, blocks):
    network = Network(seed, kind, 11 if kind == "float" and seed % 2 else 21)
    for block in "quantize", *blocks, "quantize":
        getattr(network, block)()
    return network


@pytest.mark.parametrize("block", sorted(set(BLOCKS.split())))
def test_each_block(tmp_path, block):
    for seed in range(8):
        network = network_of(seed, "qdq" if seed > 5 else "float", [block])
        x = network.normal(4, *network.x_shape)
        assert_agrees(network, loaded(network.model(), tmp_path).evaluate(x), expected(network, x))


@pytest.mark.slow
@each_compiled_way
@pytest.mark.parametrize("kind", ["float", "qdq"])
@pytest.mark.parametrize("first", range(4))
def test_every_block_compiled(tmp_path, first, kind, way):
    network = network_of(
        first, kind, [one for block in BLOCKS.split()[first::4] for one in (block, "quantize")]
    )
    x = network.normal(3, *network.x_shape)
    assert_agrees(network, way(loaded(network.model(), tmp_path), x), expected(network, x))


@needs_data
@pytest.mark.parametrize("name", ["finn/TFC_1W1A", "finn/TFC_2W2A", "onnx/mnist-conv", "onnx/espcn_w4a4"])
@pytest.mark.slow
def test_real_models(tmp_path, name):
    model = onnx.load(DATA / f"{name}.onnx")
    sides = model.graph.input[0].type.tensor_type.shape.dim
    if "espcn" in name:  # a smaller image is quicker
        sides[2].dim_value = sides[3].dim_value = 12
    x = np.random.default_rng(0).random((3, *(side.dim_value for side in sides[1:])), np.float32)
    assert_close(cc.compile(loaded(model, tmp_path))(x), run_qonnx(model, x))


def chain(shape, *nodes):
    """Each node is (operator, its further inputs, its attributes)."""
    network = Network(0)
    network.x_shape = shape
    for operator, inputs, attributes in nodes:
        network.then(operator, *inputs, **attributes)
    return network


def codes(*shape, dtype=np.int8):
    return RANDOM.integers(0, 40, shape).astype(dtype)


def floats(*shape):
    return RANDOM.uniform(-1, 1, shape).astype(np.float32)


X, Y = (np.float32(0.0213), np.uint8(120)), (np.float32(0.1371), np.uint8(101))
W = np.float32([0.011, 0.023, 0.017, 0.031]), np.int8([20] * 4)
BIAS, PADS = 9 * codes(4, dtype=np.int32), {"pads": [1, 0, 2, 1]}
QUANTIZE = "QuantizeLinear", X, {}
FORMS = {
    "QLinearConv": [QUANTIZE, ("QLinearConv", (*X, codes(4, 1, 3, 2), *W, *Y, BIAS), PADS | {"group": 2})],
    "QLinearMatMul": [QUANTIZE, ("QLinearMatMul", (*X, codes(6, 4), *W, *Y), {})],
    "QGemm": [("Flatten", (), {}), QUANTIZE, ("QGemm", (*X, codes(60, 4), *W, BIAS, *Y), MICROSOFT)],
    "QGemm to float": [("Flatten", (), {}), QUANTIZE, ("QGemm", (*X, codes(60, 4), *W, BIAS), MICROSOFT)],
    "ConvInteger": [QUANTIZE, ("ConvInteger", (codes(4, 2, 3, 2, dtype=np.uint8), X[1], np.uint8(7)), PADS)],
    "MatMulInteger": [
        QUANTIZE,
        ("MatMulInteger", (codes(6, 4), X[1], W[1]), {}),
        ("Add", (BIAS,), {}),
        ("Cast", (), {"to": onnx.TensorProto.FLOAT}),
        ("Mul", W[:1], {}),
    ],
    "MatMulIntegerToFloat": [
        QUANTIZE,
        ("MatMulIntegerToFloat", (codes(6, 4), X[0], W[0], X[1], W[1], floats(4)), MICROSOFT),
    ],
    "MatMulNBits": [
        ("Flatten", (), {}),
        (
            "MatMulNBits",
            (6 * codes(4, 4, 8, dtype=np.uint8), floats(16)),
            MICROSOFT | {"K": 60, "N": 4, "block_size": 16},
        ),
    ],
    "FusedConv": [("FusedConv", (floats(4, 2, 3, 2), floats(4)), MICROSOFT | {"activation": "Relu"})],
    "FusedMatMul": [("FusedMatMul", (floats(3, 5),), MICROSOFT | {"transA": 1, "transB": 1, "alpha": 0.3})],
    "QLinearAdd": [QUANTIZE, ("QLinearAdd", (*X, "t0", *Y, *Y), MICROSOFT)],
    "QLinearSigmoid": [QUANTIZE, ("QLinearSigmoid", (*Y, *X), MICROSOFT)],
    "QLinearGlobalAveragePool": [QUANTIZE, ("QLinearGlobalAveragePool", (*Y, *X), MICROSOFT)],
    "QLinearMul": [QUANTIZE, ("QLinearMul", (*X, "t0", *Y, *Y), MICROSOFT)],
    "QLinearLeakyRelu": [QUANTIZE, ("QLinearLeakyRelu", (*Y, *Y), MICROSOFT | {"alpha": 0.3})],
    "QuickGelu": [("QuickGelu", (), MICROSOFT)],
    "powers": [("Abs", (), {}), *(("Pow", (np.float32(power),), {}) for power in (0.5, 1.7, 2, -0.5))],
    "whole powers": [("Pow", (np.float32(5),), {}), ("Tanh", (), {}), ("Pow", (np.float32(4),), {})],
    "InstanceNormalization": [("InstanceNormalization", (floats(2), floats(2)), {})],
    "LpNormalization": [("LpNormalization", (), {"axis": 1}), ("LpNormalization", (), {"p": 1})],
    "ReduceL2": [("ReduceL2", (np.int64([2]),), {}), ("ReduceSum", (np.int64([-1]),), {"keepdims": 0})],
    "ArgMax": [("ArgMax", (), {"axis": 2, "keepdims": 0})],
    "the last ArgMin": [("Round", (), {}), ("ArgMin", (), {"axis": 1, "select_last_index": 1})],
    "a reflected pad": [("Pad", (np.int64([0, 0, 1, 2, 0, 0, 3, 0]),), {"mode": "reflect"})],
    "Expand": [("Unsqueeze", (np.int64([2]),), {}), ("Expand", (np.int64([3, 1, 1]),), {})],
    "Resize to sizes": [("Resize", ("", "", np.int64([7, 4])), {"axes": [2, 3], "mode": "linear"})],
    "ConvTranspose with the same size": [
        ("ConvTranspose", (floats(2, 3, 3, 4),), {"auto_pad": "SAME_UPPER", "strides": [2, 2]})
    ],
    "a vector of weights": [("MatMul", (floats(6),), {})],
    "rows merged with the batch": [
        ("Reshape", (np.int64([-1, 6]),), {}),
        ("Gemm", (floats(6, 4), floats(1, 4)), {}),
        ("Softmax", (), {}),
        ("Reshape", (np.int64([-1, 10, 4]),), {}),
    ],
    "axes of length 1": [("Unsqueeze", (np.int64([-1, 2]),), {}), ("Squeeze", (np.int64([2]),), {})],
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms(tmp_path, form):
    model, x = chain((2, 5, 6), *FORMS[form]).model(), np.random.default_rng(1).normal(size=(3, 2, 5, 6))
    x = x.astype(np.float32)
    assert_close(loaded(model, tmp_path).evaluate(x), run_onnx(model, {"x": x})[0])


@pytest.mark.parametrize("batch", ["B", 1])
def test_a_shape_written_for_one_sample_holds_for_each(tmp_path, batch):
    network, x = chain((2, 3), ("Reshape", (np.int64([1, -1]),), {})), floats(4, 2, 3)
    assert_close(loaded(network.model(batch), tmp_path).evaluate(x), x.reshape(4, 6))


def test_weights_on_the_left_inside_a_function(tmp_path):
    body = [helper.make_node("MatMul", ["w", "a"], ["p"]), helper.make_node("Softmax", ["p"], ["b"])]
    function = helper.make_function("own", "Block", ["a", "w"], ["b"], body, [helper.make_opsetid("", 21)])
    call, x = helper.make_node("Block", ["x", "weights"], ["y"], domain="own"), floats(2, 3, 4)
    model = model_of([call], ["B", 3, 4], functions=[function], weights=floats(5, 3))
    assert_close(loaded(model, tmp_path).evaluate(x), run_onnx(model, {"x": x})[0])


@pytest.mark.parametrize(
    ("node", "cause"),
    [
        (("Tan", (), {}), "not supported"),
        (("Relu", (), {"domain": "own"}), "not supported"),
        (("Relu", (), {"alpha": 0.1}), "attribute 'alpha'"),
        (("Softmax", (), {"axis": 0}), "mixes samples"),
        (("ReduceMean", (), {}), "mixes samples"),
        (("Reshape", (np.int64([4, -1]),), {}), "mixes samples"),
        (("Gemm", (floats(4, 4),), {"transA": 1}), "mixes samples"),
        (("Transpose", (), {}), "first axis"),
        (("Add", (floats(2, 4),), {}), "from sample to sample"),
        (("Concat", ("x",), {"axis": 0}), "mixes samples"),
        (("Gather", (np.int64([0]),), {}), "mixes samples"),
        (("ArgMax", (), {}), "mixes samples"),
        (("MatMul", ("x",), {}), "neither of its factors"),
        (("Pow", (floats(4),), {}), "one number"),
        (("Cast", (), {"to": onnx.TensorProto.INT8}), "float32 to int8"),
        (("Resize", ("", np.float32([1, 2])), {"mode": "cubic"}), "cubic"),
        *(((name, (), {}), "not supported") for name in ("LSTM", "GRU", "Attention", "If", "Loop")),
    ],
)
def test_a_refusal_names_the_operator_and_an_output_that_works(tmp_path, node, cause):
    model, x = chain((4,), ("Relu", (), {}), node).model(), floats(3, 4)
    with pytest.raises(cc.CompileError, match=f"{node[0]} node.*{cause}.*output='t0' stops before it"):
        loaded(model, tmp_path)
    assert_close(loaded(model, tmp_path, "t0").evaluate(x), np.maximum(x, 0))


def test_the_number_of_samples_is_no_constant(tmp_path):
    network = chain((4,), ("Shape", (), {"end": 1}), ("Cast", (), {"to": onnx.TensorProto.FLOAT}))
    network.y = network.node("Div", "x", network.y)
    with pytest.raises(cc.CompileError, match="depends on the number of samples"):
        loaded(network.model(), tmp_path)


@each_way
def test_several_inputs_and_outputs_keep_the_files_order(tmp_path, way):
    network = chain((4,), ("Relu", (), {}), ("Mul", ("gate",), {}), ("ArgMax", (), {"axis": 1}))
    model, x = network.model(), {"gate": floats(3, 1), "x": floats(3, 4)}
    model.graph.input.insert(0, helper.make_tensor_value_info("gate", onnx.TensorProto.FLOAT, ["B", 1]))
    model.graph.output.extend(map(helper.make_empty_tensor_value_info, ["t1", "x", "t0"]))
    for y, wanted in zip(way(loaded(model, tmp_path), *x.values()), run_onnx(model, x), strict=True):
        assert_close(y, wanted)


def test_some_outputs_are_chosen(tmp_path):
    model, x = chain((4,), ("Relu", (), {}), ("Neg", (), {})).model(), floats(2, 4)
    with pytest.raises(cc.CompileError, match="unknown tensor 't9'"):
        loaded(model, tmp_path, ["t0", "t9"])
    for odd in [], ["t0", 1]:
        with pytest.raises(cc.CompileError, match="a list of names"):
            loaded(model, tmp_path, odd)
    negative, positive = loaded(model, tmp_path, ["t1", "t0"]).evaluate(x)
    assert np.array_equal(positive, x.clip(0)) and np.array_equal(negative, -x.clip(0))
    assert np.array_equal(loaded(model, tmp_path, ["t0"]).evaluate(x), positive)


def test_dynamic_quantization_is_computed_in_floats(tmp_path):
    weights, scale, x = codes(4, 3) - 20, np.float32(0.01), floats(5, 4)
    network = chain((4,), ("DynamicQuantizeLinear", (), {}), ("MatMulInteger", (weights, "zero"), {}))
    network.nodes[0].output.extend(["scale", "zero"])
    network.then("Cast", to=onnx.TensorProto.FLOAT)
    network.then("Mul", network.node("Mul", "scale", scale))
    with pytest.warns(UserWarning, match="computed in float32"):
        y = cc.compile(loaded(network.model(), tmp_path))(x)
    assert_close(y, x @ weights * scale)
    np.testing.assert_allclose(y, run_onnx(network.model(), {"x": x})[0], atol=0.004)


def test_channels_last_operators_equal_the_usual_ones_between_transposes(tmp_path):
    weights, last = floats(4, 2, 3, 2), {"domain": "qonnx.custom_op.channels_last"}
    nodes = [
        ("Conv", [weights, floats(4)], PADS),
        ("BatchNormalization", [*floats(3, 4), 2 + floats(4)], {}),
        ("MaxPool", [], {"kernel_shape": [2, 3], "strides": [2, 1]}),
    ]
    x, usual = floats(3, 2, 5, 6), chain((2, 5, 6), *nodes).model()
    nodes[0][1][0] = np.moveaxis(weights, 1, -1)
    model = chain((5, 6, 2), *((name, inputs, own | last) for name, inputs, own in nodes)).model()
    y = loaded(model, tmp_path).evaluate(np.moveaxis(x, 1, -1))
    assert_close(np.moveaxis(y, -1, 1), run_onnx(usual, {"x": x})[0])


def test_a_refusal_lists_every_obstacle_once(tmp_path):
    nodes = [("Relu", (), {}), ("Tan", (), {}), ("MatMul", (floats(4, 4),), {"odd": 1}), ("Tan", (), {})]
    # Nothing tells the shape after an unknown domain's operator, but the later ones are still named.
    nodes += [("Odd", (), {"domain": "own"}), ("Shape", (), {}), ("Gather", (np.int64([0]),), {})]
    network = chain((4,), *nodes)
    network.y = network.node("Asin", network.node("Reshape", "t4", network.y))
    with pytest.raises(cc.CompileError, match=r"4 obstacles.*1 more.*output='t0' stops before them") as error:
        loaded(network.model(), tmp_path)
    assert re.findall(r"the (\S+) node", str(error.value)) == ["Tan", "MatMul", "own.Odd", "Asin"]


def test_a_stop_that_computes_nothing_is_not_advised(tmp_path):
    with pytest.raises(cc.CompileError, match=r"not supported$"):
        loaded(model := chain((2, 2), ("Flatten", (), {}), ("Tan", (), {})).model(), tmp_path)
    with pytest.warns(UserWarning, match="only copies its input"):
        loaded(model, tmp_path, "t0")


@pytest.mark.parametrize("operator", ["Add", "Mul", "Max", "Pow"])
@pytest.mark.parametrize("batch", ["B", 1])
def test_a_constant_may_not_widen_the_first_axis(tmp_path, operator, batch):
    network = chain((4,), (operator, (np.ones((3, 4), np.float32),), {}))
    with pytest.raises(cc.CompileError, match=f"{operator} node.*widen the first axis"):
        loaded(network.model(batch), tmp_path)
    assert loaded(network.model(3), tmp_path).evaluate(floats(3, 4)).shape == (3, 4)


@pytest.mark.parametrize("opset", [6, 11, 21])
@pytest.mark.parametrize("bound", ["min", "max"])
def test_an_absent_bound_of_clip_is_the_largest_float(tmp_path, opset, bound):
    inputs, attributes = ([], {bound: 0.5}) if opset < 11 else (["", "end"][bound == "min" :], {})
    node = helper.make_node("Clip", ["x", *inputs], ["y"], **attributes)
    model, x = model_of([node], [1, 3], opset=opset, end=np.float32(0.5)), np.float32([[-np.inf, 1, np.inf]])
    assert np.array_equal(cc.compile(loaded(model, tmp_path))(x), run_onnx(model, {"x": x})[0])


CEIL = {"ceil_mode": 1, "kernel_shape": [3, 3], "strides": [2, 2]}


@pytest.mark.parametrize(
    ("operator", "out", "attributes"),
    [
        ("QLinearSoftmax", (np.float32(1 / 256), np.uint8(0)), {"opset": 11}),
        ("QLinearSoftmax", (np.float32(1 / 256), np.uint8(0)), {"opset": 11, "axis": 1}),
        ("QLinearSoftmax", (np.float32(1 / 100.9), np.uint8(0)), {"opset": 13}),
        ("QLinearAveragePool", X, CEIL),
        ("QLinearAveragePool", X, CEIL | {"count_include_pad": 1}),
        ("QLinearAveragePool", X, CEIL | {"count_include_pad": 1, "pads": [1, 0, 1, 0]}),
    ],
)
def test_onnx_runtimes_own_operators_keep_their_own_rules(tmp_path, operator, out, attributes):
    model = chain((2, 6, 6), QUANTIZE, (operator, (*X, *out), attributes | MICROSOFT)).model()
    x = 2 * floats(8, 2, 6, 6)
    gaps = loaded(model, tmp_path).evaluate(x).astype(int) - run_onnx(model, {"x": x})[0]
    ties = 0.05 if "Pool" in operator else 0  # which it rounds either way
    assert np.abs(gaps).max() <= 1 and np.count_nonzero(gaps) <= ties * gaps.size


@pytest.mark.parametrize("ratio", [1, 2])
@pytest.mark.parametrize(
    ("operator", "attributes"),
    [
        ("AveragePool", {"kernel_shape": [2, 2]}),
        ("AveragePool", {"kernel_shape": [2, 3], "pads": [1, 1, 0, 1]}),
        ("AveragePool", {"kernel_shape": [2, 3], "pads": [1, 1, 0, 1], "count_include_pad": 1}),
        ("AveragePool", CEIL | {"pads": [1, 1, 1, 1], "count_include_pad": 1}),
        ("GlobalAveragePool", {}),
    ],
)
def test_a_mean_of_codes_rounds_its_ties_to_even(tmp_path, operator, attributes, ratio):
    """The mean of the bare codes is exact in floats, so ONNX Runtime gets the ties of that right."""

    def model(scale):
        given, wanted = (np.float32(scale), np.uint8(9)), (np.float32(scale) * ratio, np.uint8(3))
        nodes = ("QuantizeLinear", (np.float32(1), given[1]), {}), ("DequantizeLinear", given, {})
        return chain((3, 4, 6), *nodes, (operator, (), attributes), ("QuantizeLinear", wanted, {})).model()

    x = np.float32(codes(60, 3, 4, 6)) * 5
    means = run_onnx(chain((3, 4, 6), (operator, (), attributes)).model(), {"x": x})[0] / ratio
    assert np.any(means % 1 == 0.5)
    assert np.array_equal(cc.compile(loaded(model(0.17709437), tmp_path))(x), np.rint(means) + 3)


def test_memory_stays_in_step_with_a_long_tensor(tmp_path):
    model = loaded(chain((2**25,), ("Relu", (), {})).model(), tmp_path)
    tracemalloc.start()
    cc.emit(model, target="x86-64")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 4 * 2**25
    with pytest.raises(cc.CompileError, match="last axis may have at most"):
        cc.compile(loaded(chain((2 * 10**8,), ("Relu", (), {})).model(), tmp_path))
