"""Whole TFLite networks against LiteRT's reference kernels."""

import re
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network_runs import each_compiled_way, each_way
from support import DATA, SAMPLES, needs_data
from tflite_networks import OPERATORS, Chain
from tflite_support import affine, made, micro_reference, reference, schema

import cse_compiler as cc

TYPES = ("int8", "uint8", "float32")
MLPERF = ("ad01_int8", "kws_ref_model", "pretrainedResnet_quant", "vww_96_int8")


def chain_of(folder, dtype, seed, operators):
    chain = Chain(folder, dtype, seed)
    for operator in [*operators, "activation"]:
        getattr(chain, operator)()
    return chain


def assert_agrees(y, wanted):
    assert (y.shape, y.dtype) == (wanted.shape, wanted.dtype)
    slack = 1e-5 * max(1, np.abs(wanted).max()) if y.dtype.kind == "f" else 0
    np.testing.assert_allclose(y.astype(float), wanted.astype(float), rtol=0, atol=slack)


def assert_all_agree(outputs, wanted):
    for pair in zip(outputs, wanted, strict=True):
        assert_agrees(*pair)


def check(chain, x=None):
    path, x = chain.net.save(), chain.x() if x is None else x
    assert_agrees(cc.load_model(path).evaluate(x), reference(path, x))


@pytest.mark.parametrize("operator", OPERATORS)
def test_each_operator(tmp_path, operator):
    for seed in range(9):
        check(chain_of(tmp_path, TYPES[seed % 3], seed, [operator]))


networks = st.tuples(
    st.sampled_from(TYPES),
    st.integers(0, 2**32),
    st.lists(st.sampled_from(OPERATORS), min_size=2, max_size=5),
)


@given(networks)
def test_random_networks(tmp_path, network):
    check(chain_of(tmp_path, *network))


@each_compiled_way
@settings(max_examples=settings().max_examples // 7)
@given(networks)
def test_random_networks_compiled(tmp_path, way, network):
    chain = chain_of(tmp_path, *network)
    path, x = chain.net.save(), chain.x(2)
    assert_agrees(way(cc.load_model(path), x), reference(path, x))


def with_every_output(folder, dtype, operators):
    """Each operator starts from x, so that none hides the errors of another."""
    chain, outputs = Chain(folder, dtype, len(operators[0])), []
    start = chain.last, chain.shape, chain.coding
    for operator in operators:
        chain.last, chain.shape, chain.coding = start
        getattr(chain, operator)()
        outputs += [chain.last] * (chain.last != start[0])
    chain.net.graph.outputs = outputs
    return chain


@pytest.mark.slow
@each_compiled_way
@pytest.mark.parametrize("dtype", TYPES)
def test_every_operator_compiled(tmp_path, dtype, way):
    chain = with_every_output(tmp_path, dtype, OPERATORS)
    path, x = chain.net.save(), chain.x(2)
    assert_all_agree(way(cc.load_model(path), x), reference(path, x))


@pytest.mark.slow
def test_no_operator_on_codes_needs_floats_or_libgcc(tmp_path):
    model = cc.load_model(with_every_output(tmp_path, "int8", OPERATORS).net.save())
    assert not re.search("NEEDS_(FPU|LIBGCC)", cc.emit(model, target="cortex-m4").header)


@each_way
@pytest.mark.parametrize("dtype", ["int8", "float32"])
def test_several_inputs_and_outputs_with_state(tmp_path, dtype, way):
    chain, outputs = Chain(tmp_path, dtype, 1, (1, 1, 3, 4)), []
    for operator in "remember", "further_input", "convolution", "remember", "dense", "further_input":
        getattr(chain, operator)()
        outputs.insert(0, chain.last)
    chain.net.graph.outputs, chain.net.graph.inputs = outputs[::2], chain.net.graph.inputs[::-1]
    path, inputs = chain.net.save(), chain.inputs(6)
    assert_all_agree(way(cc.load_model(path), *inputs), reference(path, inputs))


@given(st.sampled_from(TYPES), st.integers(0, 2**32), st.lists(st.sampled_from(OPERATORS), max_size=3))
def test_random_networks_with_state(tmp_path, dtype, seed, operators):
    chain = Chain(tmp_path, dtype, seed, (1, 2, 4, 2))
    for operator in "remember", *operators, "further_input", "remember":
        getattr(chain, operator)()
    path, inputs = chain.net.save(), chain.inputs(5)
    assert_agrees(cc.load_model(path).evaluate(*inputs), reference(path, inputs))


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("kind", ["ARG_MAX", "ARG_MIN"])
def test_the_place_of_the_largest_entry(tmp_path, dtype, kind):
    for axis, label in (1, "INT32"), (-1, "INT64"):
        chain = Chain(tmp_path, dtype, 0)
        chain.apply("RELU6")  # which makes ties
        y = chain.tensor(np.delete(chain.shape, axis).tolist(), None, kind=label)
        options = made(f"Arg{kind[4:].title()}Options", outputType=getattr(schema.TensorType, label))
        chain.net.operator(kind, [chain.last, chain.integers([axis])], [y], options)
        check(chain)


FUNCTIONS = "TANH ELU GELU HARD_SWISH LEAKY_RELU EXP LOG ABS SQRT RSQRT"


@pytest.mark.parametrize("kind", FUNCTIONS.split())
def test_a_function_of_every_code(tmp_path, kind):
    is_positive = kind in ("LOG", "SQRT", "RSQRT")
    options = made("LeakyReluOptions", alpha=0.2) if kind == "LEAKY_RELU" else None
    for seed, scale in enumerate(np.geomspace(0.004, 0.3, 25)):
        chain = Chain(tmp_path, "int8", seed, (1, 256), scale)
        x = np.arange(-128, 128).clip(chain.coding[1] + 1 if is_positive else -128).astype(np.int8)[None]
        chain.apply(kind, [], options, coding=(1 / 128, 0) if kind == "TANH" else chain.new_coding())
        if kind in ("TANH", "ELU", "HARD_SWISH", "LEAKY_RELU", "ABS", "RSQRT"):
            assert_equals_both_runtimes(chain, x)
        else:
            check(chain, x)


@pytest.mark.parametrize("approximate", [False, True])
@pytest.mark.parametrize("scales", [(0.0625, 0.05), (0.0625, 0.08), (0.05, 0.08), (0.1, 0.08)])
def test_gelu_breaks_ties_as_float32_does(tmp_path, approximate, scales):
    chain = Chain(tmp_path, "int8", 0, (1, 256), scales[0])
    chain.apply("GELU", [], made("GeluOptions", approximate=approximate), coding=(scales[1], -100))
    check(chain, np.arange(-128, 128, dtype=np.int8)[None])


@pytest.mark.parametrize("kind", f"{FUNCTIONS} SIN COS SIGN FLOOR CEIL ROUND L2_NORMALIZATION".split())
def test_a_function_of_floats(tmp_path, kind):
    chain = Chain(tmp_path, "float32", 0, (1, 64))
    options = {"LEAKY_RELU": made("LeakyReluOptions", alpha=0.2), "L2_NORMALIZATION": made("L2NormOptions")}
    chain.apply(kind, [], options.get(kind))
    check(chain, np.abs(chain.x()) + 0.01 if kind in ("LOG", "SQRT", "RSQRT") else np.rint(chain.x() * 8) / 4)


def assert_equals_both_runtimes(chain, x):
    path = chain.net.save()
    assert_agrees(cc.load_model(path).evaluate(x), reference(path, x))
    assert_agrees(cc.load_model(path, runtime="tflite-micro").evaluate(x), micro_reference(path, x))


@pytest.mark.parametrize("kind", ["SOFTMAX", "LOG_SOFTMAX", "LOGISTIC"])
def test_softmax_and_sigmoid_at_every_scale(tmp_path, kind):
    for seed, scale in enumerate(np.geomspace(1e-4, 40, 60)):
        chain = Chain(tmp_path, "int8", seed, (1, 2 + seed), scale)
        options = made("SoftmaxOptions", beta=chain.pick(1.0, 0.7)) if kind == "SOFTMAX" else None
        chain.apply(kind, [], options, coding=(1 / 16, 127) if "LOG_" in kind else (1 / 256, -128))
        x = chain.x(200)
        assert_equals_both_runtimes(chain, x >> np.arange(200, dtype=np.uint8)[:, None].view(np.int8) % 8)


def test_a_softmax_of_too_many_equal_codes_for_the_runtimes(tmp_path):
    """They abort from 512 on. Every share is then below half a step."""
    chain = Chain(tmp_path, "int8", 0, (1, 5000))
    chain.apply("SOFTMAX", [], made("SoftmaxOptions", beta=1.0), coding=(1 / 256, -128))
    model, x = cc.load_model(chain.net.save()), np.zeros((1, 5000), np.int8)
    assert set(model.evaluate(x).flat) == set(cc.compile(model)(x).flat) == {-128}


@pytest.mark.parametrize("operator", OPERATORS)
def test_each_operator_as_in_tflite_micro(tmp_path, operator):
    for seed in range(12):
        chain = Chain(tmp_path, "int8", seed, is_for_micro=True)
        getattr(chain, operator)()
        chain.activation()
        assert_equals_both_runtimes(chain, chain.x())


@pytest.mark.parametrize("kind", ["FULLY_CONNECTED", "BATCH_MATMUL", "MUL", "PRELU", "SUB", "RELU"])
def test_multipliers_are_worked_out_in_float64(tmp_path, kind):
    """Ratios of these scales are round in float32, and just below that in float64."""
    chain, shape = Chain(tmp_path, "int8", 0, (1, 1), 0.05), (1, 1)
    operands = [] if kind == "RELU" else [chain.tensor(shape, (0.01, 0), np.ones(shape, np.int8))]
    tables = {"FULLY_CONNECTED": "FullyConnected", "BATCH_MATMUL": "BatchMatMul", "MUL": "Mul", "SUB": "Sub"}
    options = made(f"{tables[kind]}Options") if kind in tables else None
    for scale in 0.002, 0.004, 0.02, 0.06, 0.3:
        chain.net.graph.operators, chain.last = [], 0
        chain.apply(kind, operands, options, coding=(scale, 1))
        assert_equals_both_runtimes(chain, np.arange(-128, 128, dtype=np.int8)[:, None])


@pytest.mark.parametrize("kind", ["INT8", "UINT8", "INT16"])
def test_quantize_rounds_halves_away_from_zero(tmp_path, kind):
    chain = Chain(tmp_path, "float32", 0, (1, 600))
    codes = chain.net.tensor("codes", (1, 600), kind, quantization=affine(0.25, 3 * (kind != "INT16")))
    chain.last = chain.net.operator("QUANTIZE", [0], [codes])
    chain.apply("DEQUANTIZE")
    check(chain, x=np.arange(-300, 300, dtype=np.float32)[None] / 8)


@pytest.mark.parametrize(("size", "shows"), [(1e-3, "multiplier"), (1e-5, "scale"), (3e-7, "thresholds")])
def test_fully_connected_rounds_as_a_double_does(tmp_path, size, shows):
    """Each bias puts its row's sums around the one that comes nearest to a half."""
    chain, rows = Chain(tmp_path, "int8", 0, (1, 1)), 400
    scales = np.float32(size * chain.random.uniform(1, 2, rows))
    sums = (np.arange(-127, 127)[:, None] + 0.5) / (
        scales.astype(float) * chain.coding[0] / float(np.float32(0.07))
    )
    bias = np.rint(sums[np.abs(sums - np.rint(sums)).argmin(axis=0), range(rows)]).astype(np.int32)
    weights = chain.tensor((rows, 1), (scales,), np.ones(rows, np.int8))
    operands = [weights, chain.tensor((rows,), (scales * chain.coding[0],), bias, "INT32")]
    x = np.int8(chain.coding[1] + np.arange(-2, 3))[:, None]
    chain.apply("FULLY_CONNECTED", operands, made("FullyConnectedOptions"), (1, rows), (0.07, 0))
    check(chain, x=x)
    model = cc.load_model(chain.net.path)
    assert shows in model.step(model.output).stage.steps


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("axis", [None, 1, 2])
def test_dilation_through_the_batch(tmp_path, dtype, axis):
    """An image, or a sequence that gains `axis`."""
    rank = 2 if axis is None else 1
    chain = Chain(tmp_path, dtype, 0, (1, *[7] * rank, 2))
    blocks, count = chain.integers([2] * rank), 2**rank

    def image(side, sequence=1):
        return {None: (side, side), 1: (sequence, side), 2: (side, sequence)}[axis]

    chain.apply("SPACE_TO_BATCH_ND", [blocks, chain.integers([[2, 3]] * rank)], shape=(count, *[6] * rank, 2))
    if axis:
        chain.apply("EXPAND_DIMS", [chain.integers(axis)], shape=(count, *image(6), 2))
    options = chain.fused("Conv2D", padding=1, strideH=1, strideW=1)
    chain.apply(
        "CONV_2D", chain.weights((3, *image(3), 2)), options, (count, *image(4), 3), chain.new_coding()
    )
    if axis:
        chain.apply("SQUEEZE", [], made("SqueezeOptions", squeezeDims=[axis]), (count, 4, 3))
    with pytest.raises(cc.CompileError, match="only as the dilation"):
        cc.load_model(chain.net.save())
    chain.apply("BATCH_TO_SPACE_ND", [blocks, chain.integers([[0, 1]] * rank)], shape=(1, *[7] * rank, 3))
    check(chain)


def test_a_bias_may_name_the_axis_of_its_weights(tmp_path):
    chain = Chain(tmp_path, "int8", 0)
    chain.depthwise()
    x, bias = chain.x(), chain.net.graph.tensors[2]
    wanted = reference(chain.net.save(), x)
    bias.quantization = affine(np.ones(bias.shape), axis=3)
    assert_agrees(cc.load_model(chain.net.save()).evaluate(x), wanted)


def test_float16_weights(tmp_path):
    chain = Chain(tmp_path, "float32", 0, (1, 8))
    halves = chain.tensor((3, 8), None, chain.values((3, 8)).astype(np.float16), "FLOAT16")
    weights = chain.net.operator("DEQUANTIZE", [halves], [chain.tensor((3, 8), None)])
    chain.apply("FULLY_CONNECTED", [weights, -1], made("FullyConnectedOptions"), (1, 3))
    check(chain)


def test_dynamic_range_weights_agree_on_inputs_that_need_no_rounding(tmp_path):
    chain = Chain(tmp_path, "float32", 0, (1, 8))
    codes, x = chain.random.integers(-127, 127, (2, 3, 8))
    x[:, 0] = 127
    weights = chain.net.tensor("w", (3, 8), "INT8", np.int8(codes), quantization=affine([0.5, 0.3, 2]))
    chain.apply("FULLY_CONNECTED", [weights, -1], made("FullyConnectedOptions"), (1, 3))
    with pytest.warns(UserWarning, match="computed in float32"):
        check(chain, x=np.float32(x))


@pytest.mark.parametrize(
    ("append", "cause"),
    [
        *((partial(Chain.apply, kind=kind), f"{kind}.*not supported") for kind in ("LSTM", "SVDF", "WHILE")),
        (lambda chain: chain.apply("DIV", [chain.last]), "DIV.*supported in float32"),
        (lambda chain: chain.apply("GATHER", [chain.last]), "GATHER.*must be a constant"),
        (lambda chain: chain.apply("REVERSE_V2", [chain.integers([0])]), "mixes the samples"),
        (
            lambda chain: chain.apply("ADD", [chain.last], made("AddOptions", fusedActivationFunction=4)),
            "TANH",
        ),
        (lambda chain: chain.apply("TRANSPOSE", [chain.integers([1, 0])]), "mixes the samples"),
        (lambda chain: chain.apply("MEAN", [chain.integers([0])]), "mixes the samples"),
        (lambda chain: chain.apply("RESHAPE", [chain.integers([1, -1])]), "mixes the samples"),
    ],
)
def test_a_refusal_names_an_output_that_works(tmp_path, append, cause):
    chain = Chain(tmp_path, "int8", 0, (2, 4))
    chain.dense()
    name, x = f"t{chain.last}", chain.x()
    wanted = reference(chain.net.save(), x)
    append(chain)
    with pytest.raises(cc.CompileError, match=f"{cause}.*output='{name}' stops before it"):
        cc.load_model(chain.net.save())
    assert_agrees(cc.load_model(chain.net.path, name).evaluate(x), wanted)


def test_a_refusal_lists_every_obstacle_once(tmp_path):
    chain = Chain(tmp_path, "int8", 0, (1, 4))
    chain.dense()
    name = f"t{chain.last}"
    for kind, operands in ("CUMSUM", []), ("DIV", [chain.last]), ("CUMSUM", []), ("RELU", []):
        chain.apply(kind, operands)
    chain.apply("ONE_HOT")
    wanted = f"3 obstacles: .*1 more.*output='{name}' stops before them"
    with pytest.raises(cc.CompileError, match=wanted) as error:
        cc.load_model(chain.net.save())
    assert re.findall(r"(\w+), which makes", str(error.value)) == ["CUMSUM", "DIV", "ONE_HOT"]


def test_state_needs_a_first_value_and_no_idle_stop_is_advised(tmp_path):
    chain = Chain(tmp_path, "int8", 0, (1, 1, 1, 4))
    chain.apply("QUANTIZE", coding=chain.new_coding())
    chain.remember()
    del chain.net.graph.operators[0]
    with pytest.raises(cc.CompileError, match=r"READ_VARIABLE.*no CALL_ONCE gives.*a first value$"):
        cc.load_model(chain.net.save())


@pytest.mark.parametrize("load", [cc.load_model, cc.load_matrix])
def test_a_vela_file_is_sent_back(tmp_path, load):
    chain = Chain(tmp_path, "int8", 0, (1, 4))
    chain.net.operator("CUSTOM", [0], [chain.tensor((1, 4), chain.coding)], custom="ethos-u")
    with pytest.raises(cc.CompileError, match=r"use the model from before Vela$"):
        load(chain.net.save())


def test_a_depthwise_layer_gets_a_budget_for_its_own_weights(tmp_path):
    chain, channels = Chain(tmp_path, "int8", 0, (1, 4, 4, 64), is_for_micro=True), 64
    weights = [chain.tensor((1, 3, 3, channels), (0.01, 0), chain.values((1, 3, 3, channels))), -1]
    options = made("DepthwiseConv2DOptions", strideH=1, strideW=1, depthMultiplier=1)
    chain.apply("DEPTHWISE_CONV_2D", weights, options)
    # Layers share their flash, so this one would spend what the first was given in error.
    weights = chain.weights((32, 1, 1, channels), per_channel=False)
    chain.apply("CONV_2D", weights, made("Conv2DOptions", strideH=1, strideW=1), (1, 4, 4, 32))
    code = cc.emit(cc.load_model(chain.net.save()), target="cortex-m0")
    assert code.nbytes < (9 + 32) * channels + 2 * 3000


def test_other_refusals(tmp_path):
    chain = Chain(tmp_path, "int16", 0)
    chain.apply("RELU")
    with pytest.raises(cc.CompileError, match=r"RELU.*int16 to int16 is not supported"):
        cc.load_model(chain.net.save())
    with pytest.raises(cc.CompileError, match="unknown tensor 't9'"):
        cc.load_model(chain.net.path, "t9")
    with pytest.raises(cc.CompileError, match="unknown runtime 'tflm'"):
        cc.load_model(chain.net.path, runtime="tflm")
    with pytest.raises(cc.CompileError, match="is for TFLite files"):
        cc.load_model(SAMPLES / "model-v1.csem", runtime="tflite-micro")
    np.save(tmp_path / "t.npy", np.eye(2))
    with pytest.raises(cc.CompileError, match="load_matrix reads a matrix"):
        cc.load_model(tmp_path / "t.npy")


@needs_data
@pytest.mark.parametrize("name", MLPERF)
def test_mlperf_tiny(name):
    path = DATA / "mlperf_tiny" / f"{name}.tflite"
    model = cc.load_model(path)
    x = np.random.default_rng(0).integers(-128, 128, (2, *model.type(model.input).shape), np.int8)
    assert_agrees(model.evaluate(x), reference(path, x))
    assert_agrees(cc.load_model(path, runtime="tflite-micro").evaluate(x), micro_reference(path, x))
    (before_last,) = model.inputs(model.output)  # a softmax hides small errors
    assert_agrees(cc.load_model(path, before_last).evaluate(x), reference(path, x, before_last))
