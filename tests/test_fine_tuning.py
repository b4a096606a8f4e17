"""Fine-tuning, which needs PyTorch."""

from pathlib import Path

import numpy as np
import pytest
from tflite_networks import OPERATORS, Chain
from tflite_support import reference
from trained_models import FEW_SAMPLES, cnn, error, images, matrices, mlp, rows, weights

import cse_compiler as cc
from cse_compiler.quantization.filters import zero_point_of

pytestmark = [pytest.mark.train, pytest.mark.filterwarnings(FEW_SAMPLES)]


@pytest.fixture(autouse=True)
def _torch():
    """Here and not at the top, so that `make test` does not spend seconds on importing it."""
    pytest.importorskip("torch", reason="fine-tuning needs the extra 'train'")


@pytest.mark.parametrize("operator", OPERATORS)
def test_the_simulation_follows_litert(tmp_path, operator):
    from cse_compiler.quantization.training.simulation import Simulation
    from cse_compiler.quantization.training.torch_steps import floats

    for seed in range(12):
        chain = Chain(tmp_path, dtype := ("int8", "uint8", "float32")[seed % 3], seed)
        getattr(chain, operator)()
        if not chain.net.graph.operators:  # it does not suit this type or shape
            continue
        model, x = cc.load_model(path := chain.net.save()), chain.x()
        simulation = Simulation(model)
        y = simulation(floats(x) - simulation.input_zero, {})[model.output].numpy()
        errors = np.abs(y + zero_point_of(model, model.output) - reference(path, x).reshape(y.shape))
        # The simulation rounds no tensor, and a product magnifies the rounding of its factors.
        most = 1.2 if operator in ("pair", "layer_normalization") else 0.8
        assert errors.max() < 1e-4 if dtype == "float32" else errors.mean() < most


def test_a_cnn_gains_on_unseen_samples():
    original, x, unseen = cnn().softmax(), images(300), images(200, seed=2)
    start, tuned = (cc.quantize(original, 0.3, 2, samples=x, effort=effort) for effort in (0, 0.1))
    assert error(tuned.model, original, unseen) < 0.6 * error(start.model, original, unseen)
    assert "shifts of 2 along axis 0" in tuned.augmentation
    for matrix in matrices(tuned.model)[:2]:
        assert set(matrix.data.tolist()) == {-1, 1}
        assert matrix.nnz == pytest.approx(0.3 * np.prod(matrix.shape), abs=1)


def test_a_table_is_not_shifted_and_a_regression_gains():
    original, x, unseen = mlp(18, 48, 48, 18), rows(600, 18), rows(300, 18, seed=2)
    start, tuned = (cc.quantize(original, 0.4, 4, samples=x, effort=effort) for effort in (0, 0.15))
    assert error(tuned.model, original, unseen) < 0.8 * error(start.model, original, unseen)
    assert tuned.augmentation in ("none", "mixing") and tuned.agreement is None
    assert tuned.relative_error < start.relative_error


def test_the_seed_decides_and_labels_do_not(tmp_path):
    def saved(**keywords):
        cc.quantize(cnn(), 0.5, samples=images(40), effort=0.005, **keywords).model.save(tmp_path / "m.csem")
        return (tmp_path / "m.csem").read_bytes()

    assert saved(seed=1) == saved(seed=1, labels=np.arange(40) % 4) != saved(seed=2)


def test_layers_that_stay_keep_their_zeros_and_their_few_values():
    random = np.random.default_rng(0)
    ternary, sparse = random.integers(-1, 2, (8, 6)), weights(random, 3, 40) * (random.random((3, 40)) < 0.5)
    original = cc.Model(6, "int8", scale=0.1).dense(ternary).dense(weights(random, 40, 8)).dense(sparse)
    x = random.integers(-128, 128, (60, 6), np.int8)
    first, _, last = matrices(cc.quantize(original, 0.5, samples=x, effort=0.02).model)
    assert np.array_equal(first.toarray(), ternary)
    assert not last.toarray()[sparse[:, sparse.any(axis=0)] == 0].any()


def test_a_strided_pointwise_convolution_of_few_channels():
    """oneDNN's own gradient of it corrupts memory."""
    random = np.random.default_rng(0)
    original = cc.Model((16, 16, 2)).conv(weights(random, 4, 1, 1, 2), strides=2).relu()
    original, x = original.conv(weights(random, 16, 1, 1, 4), strides=(1, 2)), images(60)
    assert error(cc.quantize(original, 1, 30, samples=x, effort=0.02).model, original, x) < 0.15


def test_the_command_with_a_speedup(csec, tmp_path):
    chain = Chain(tmp_path, "int8", 0, shape=(1, 8, 8, 16))
    options = chain.fused("Conv2D", padding=0, strideH=1, strideW=1)
    chain.apply("CONV_2D", chain.weights((16, 3, 3, 16), per_channel=False), options, coding=(2.0, 0))
    original, x = cc.load_model(chain.net.save()), chain.x(40)
    np.save("x.npy", x)
    line = (
        "quantize m.tflite --model --samples x.npy --speedup 2 --target stm32l4r5 --effort 0.02 -o s.tflite"
    )
    assert csec(*line.split())[0] == 0
    small = cc.load_model("s.tflite")
    assert cc.emit(original, target="stm32l4r5").cycles >= 2 * cc.emit(small, target="stm32l4r5").cycles
    assert np.array_equal(cc.compile(small)(x), reference(Path("s.tflite"), x))
    assert error(small, original, x) < 0.5
