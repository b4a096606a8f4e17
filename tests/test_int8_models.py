"""Float models to int8, against the float model's own results."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from random_models import random_model
from support import DATA, needs_data
from tflite_networks import OPERATORS, Chain
from tflite_support import reference
from trained_models import FEW_SAMPLES, cnn, error, images, matrices, mlp, rows, weights

import cse_compiler as cc
from cse_compiler.compiler.model_checking import random_samples
from cse_compiler.model import steps
from cse_compiler.quantization.int8 import integer_model

pytestmark = pytest.mark.filterwarnings(FEW_SAMPLES)


def assert_keeps_its_ends(model, original):
    for new, old in (model.input, original.input), (model.output, original.output):
        assert (new, model.type(new)) == (old, original.type(old))
    layers = [name for name in model.order() if model.step(name).op == "layer"]
    assert all(model.type(*model.inputs(name)).dtype.kind in "iu" for name in layers)


def test_a_cnn_runs_in_bytes_from_its_first_layer_to_its_last():
    original = cnn().softmax()
    result, unseen = cc.quantize(original, samples=images(100)), images(50, seed=2)
    assert_keeps_its_ends(model := result.model, original)
    assert [model.type(name).dtype.kind for name in model.order()] == [*"fiiiiiiiff"]
    assert all(np.abs(matrix.data).max() == 127 for matrix in matrices(model))
    assert np.abs(cc.compile(model)(unseen) - original.evaluate(unseen)).mean() < 0.01
    assert result.augmentation is None and result.accuracy is None


@pytest.mark.parametrize("operator", OPERATORS)
def test_each_operator_between_two_layers(tmp_path, operator):
    for seed in range(4):
        chain = Chain(tmp_path, "float32", seed)
        for one in "dense", operator, "dense":
            getattr(chain, one)()
        path, x = chain.net.save(), chain.x(64)
        assert_keeps_its_ends(model := integer_model(cc.load_model(path), x), cc.load_model(path))
        wanted = reference(path, x)
        assert np.linalg.norm(model.evaluate(x) - wanted) <= 0.06 * np.linalg.norm(wanted)


def test_products_and_parts_of_tensors_stay_in_bytes():
    model = mlp(6, 8)
    gate = model.add(steps.Sigmoid(), model.output)
    product = model.add(steps.Multiply(), model.output, gate)
    peak = model.add(steps.Extreme("maximum"), product, gate)
    joined = model.add(steps.Concatenate(0), peak, model.output)
    model = model.finish(model.add(steps.Gather((np.arange(3, 13),)), joined)).dense(np.eye(10))
    quantized = integer_model(model, rows(200, 6))
    assert {quantized.type(name).dtype.name for name in quantized.order()[1:-1]} == {"int8"}
    assert error(quantized, model, rows(50, 6, seed=3)) < 0.05


@given(st.integers(0, 2**32))
def test_random_models_with_floats_and_integers(seed):
    original = random_model(seed)
    x = random_samples(original, 40, seed)
    assert_keeps_its_ends(model := integer_model(original, x), original)
    y, wanted = model.evaluate(x).astype(float), original.evaluate(x).astype(float)
    assume(len(np.unique(wanted)) > 20)
    # Not the largest error, since a value at one of the model's own thresholds may fall on the other side.
    assert np.quantile(np.abs(y - wanted), 0.75) <= 0.05 * np.abs(wanted).max() + 1e-3


def test_the_columns_of_a_table_get_scales_of_their_own():
    random = np.random.default_rng(0)
    sizes, means = np.array([0.01, 1, 30, 50_000]), np.array([0, 2000, 40, 1e5])
    first = weights(random, 16, 4) / sizes
    original = cc.Model(4).dense(first, -first @ means).relu().dense(weights(random, 1, 16))
    x = np.float32(means + sizes * random.standard_normal((400, 4)))
    result = cc.quantize(original, samples=x[:300])
    assert error(result.model, original, x[300:]) < 0.05
    assert result.agreement is None and 0 < result.relative_error < 0.05


def test_a_pad_outside_the_range_of_its_tensor():
    model = mlp(6, 5).relu()
    model = model.finish(model.add(steps.Pad(((1, 0),), -3.0), model.output)).dense(np.ones((1, 6)))
    assert error(integer_model(model, x := rows(50, 6)), model, x) < 0.05


def test_a_layer_that_is_always_zero():
    original = cc.Model(6).dense(np.zeros((3, 6))).relu().dense(np.ones((2, 3)), [1.5, -2])
    y = cc.quantize(original, samples=rows(20, 6)).model.evaluate(rows(2, 6))
    np.testing.assert_allclose(y, [[1.5, -2]] * 2, atol=0.01)


def test_bytes_that_come_in_are_not_requantized():
    model = cc.Model(9, "uint8", scale=1 / 255).dense(weights(np.random.default_rng(0), 4, 9))
    x = np.random.default_rng(0).integers(0, 256, (30, 9), np.uint8)
    quantized = integer_model(model, x)
    assert [quantized.step(name).op for name in quantized.order()] == ["input", "layer"]
    assert error(quantized, model, x) < 0.02


@needs_data
def test_a_trained_float_cnn():
    onnxruntime = pytest.importorskip("onnxruntime")
    path, x = DATA / "onnx" / "mnist-conv.onnx", np.float32(images(60, 28)[:, None, :, :, 0] > 0.8)
    session, model = onnxruntime.InferenceSession(path), integer_model(cc.load_model(path), x[:40])
    wanted = np.concatenate([session.run(None, {model.input: one[None]})[0] for one in x[40:]])
    assert np.linalg.norm(model.evaluate(x[40:]) - wanted) < 0.03 * np.linalg.norm(wanted)
