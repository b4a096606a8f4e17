"""All of quantizing a model that needs no PyTorch: rounding, planning, the report, files and errors."""

import itertools
import json
import pickle
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, needs_data, run
from tflite_networks import OPERATORS, Chain
from tflite_support import made, micro_reference, reference
from trained_models import FEW_SAMPLES, cnn, error, images, matrices, mlp, rows, weights

import cse_compiler as cc
from cse_compiler.base.progress import progress
from cse_compiler.model import steps
from cse_compiler.quantization.augmentation import Augmentation
from cse_compiler.quantization.planning import uniform_settings
from cse_compiler.quantization.rounding import Setting
from cse_compiler.quantization.student import Student

pytestmark = pytest.mark.filterwarnings(FEW_SAMPLES)


def rounded(model, x, density, levels):
    """Without the report, which compiles four times."""
    student = Student(model, x, np.random.default_rng(0))
    return student.finished(student.rounded(dict.fromkeys(student.rounders, Setting.of(density, levels))))


def chain_of(folder, dtype, seed, operators, **keywords):
    chain = Chain(folder, dtype, seed, **keywords)
    for operator in operators:
        getattr(chain, operator)()
    return chain


@pytest.fixture
def no_torch(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("cse_compiler.quantization.training")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "torch", None)


@pytest.mark.parametrize(("density", "levels"), [(0.5, 2), (0.25, 4), (1, 2), (0.4, 254)])
def test_density_and_levels(no_torch, density, levels):
    result = cc.quantize(mlp(12, 48, 48, 3), density, levels, samples=rows(200, 12), effort=0)
    first, middle, last = matrices(result.model)
    assert middle.nnz == pytest.approx(density * 48 * 48, rel=0.02)
    assert np.abs(middle.data).max() == levels // 2
    assert np.abs(first.data).max() == np.abs(last.data).max() == 127
    assert result.layers[1].density == middle.nnz / 48**2
    assert result.layers[1].levels == len(set(middle.data.tolist()))


def test_which_layers_stay(tmp_path):
    chain = chain_of(tmp_path, "int8", 0, ["convolution", "depthwise", "convolution"], shape=(1, 6, 6, 4))
    student = Student(model := cc.load_model(chain.net.save()), chain.x(), np.random.default_rng(0))
    assert model.order()[2] not in uniform_settings(student, Setting.of(0.5, 2))
    big_first, small_last = matrices(cc.quantize(mlp(60, 16, 2), 0.5, samples=rows(50, 60), effort=0).model)
    assert (np.abs(big_first.data).max(), np.abs(small_last.data).max()) == (1, 127)


def test_least_squares_beat_plain_rounding():
    T, x, unseen = weights(np.random.default_rng(0), 32, 60), rows(400, 60), rows(200, 60, seed=2)
    original, plain = (cc.Model(60).dense(one) for one in (T, cc.quantize(T, 0.5, 2, per_row=True).matrix))
    result = cc.quantize(original, 0.5, 2, samples=x, effort=0)
    assert error(result.model, original, unseen) < 0.6 * error(plain, original, unseen)


def test_weights_that_were_pruned_stay_zero():
    T = weights(random := np.random.default_rng(0), 20, 30) * (random.random((20, 30)) < 0.2)
    (matrix,) = matrices(cc.quantize(cc.Model(30).dense(T), 0.5, samples=rows(99, 30), effort=0).model)
    assert matrix.nnz and not matrix.toarray()[T == 0].any()


def test_the_report_is_of_held_out_samples_and_of_the_code_that_is_emitted(monkeypatch):
    original, x, seen = mlp(12, 32, 32, 4).softmax(), rows(300, 12), set()
    labels = np.where(np.arange(300) % 4, original.evaluate(x).argmax(axis=1), 0)
    tensors = cc.Model.tensors
    with monkeypatch.context() as patch:
        patch.setattr(cc.Model, "tensors", lambda model, x: seen.update(map(bytes, x)) or tensors(model, x))
        twice = {"samples": np.tile(x, (2, 1)), "labels": np.tile(labels, 2)}
        result = cc.quantize(original, 0.3, **twice, effort=0, target="cortex-m4")
    held_out = np.array([bytes(one) not in seen for one in x])
    before, after = (model.evaluate(x[held_out]) for model in (original, result.model))
    assert result.held_out == held_out.sum() == 60
    assert result.agreement == np.mean(before.argmax(1) == after.argmax(1)) < 1
    assert result.accuracy == tuple(np.mean(y.argmax(1) == labels[held_out]) for y in (before, after))
    assert result.relative_error == pytest.approx(
        np.linalg.norm(after - before) / np.linalg.norm(before), 1e-3
    )
    code = cc.emit(result.model, target="cortex-m4")
    assert (result.cycles[1], result.flash[1]) == (round(code.cycles), code.code_bytes + code.constant_bytes)
    assert [layer.flash[1] for layer in result.layers] == [layer.nbytes for layer in code.layers]
    assert f"{result.agreement:.1%}" in repr(result)


def test_what_counts_as_a_classifier():
    x, one_output = rows(100, 12), mlp(12, 8, 1)
    sigmoid = one_output.copy()
    sigmoid.finish(sigmoid.add(steps.Sigmoid(), sigmoid.output))
    labels = one_output.evaluate(x)[:, 0] > 0
    assert 0.2 < labels.mean() < 0.8
    assert cc.quantize(mlp(12, 6, 12), samples=x).agreement is None
    assert cc.quantize(sigmoid, samples=x).agreement > 0.9
    assert cc.quantize(sigmoid, samples=x, labels=labels).accuracy[0] == 1
    assert cc.quantize(one_output, samples=x, labels=np.eye(2)[1 * labels]).accuracy[0] == 1


def test_a_model_that_cannot_change_says_so():
    x = np.random.default_rng(0).integers(-128, 128, (20, 6))
    with pytest.warns(UserWarning, match="in integers already"):
        cc.quantize(cc.Model(6, "int8").dense(np.ones((2, 6))), samples=x)
    with pytest.raises(cc.CompileError, match="no layer can take new weights"):
        cc.quantize(cc.Model(6, "int16").dense(np.ones((2, 6))), 0.5, samples=x, effort=0)


def test_a_ternary_layer_is_thinned_though_all_its_weights_tie():
    random = np.random.default_rng(0)
    original = cc.Model(30, "int8").dense(random.choice([-1, 1], (20, 30)))
    x = random.integers(-99, 99, (99, 30))
    (matrix,) = matrices(cc.quantize(original, 0.5, samples=x, effort=0).model)
    assert matrix.nnz == pytest.approx(300, rel=0.03)


def test_few_samples_get_a_warning_and_many_do_not():
    with pytest.warns(UserWarning, match="too few samples.* 20 are held out") as caught:
        cc.quantize(mlp(6, 3), samples=rows(100, 6))
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cc.quantize(mlp(6, 3), samples=rows(2000, 6))


@pytest.mark.slow
def test_a_speedup_is_met_or_refused_with_the_most(no_torch):
    x = images(60)
    original, keywords = cc.quantize(cnn(), samples=x).model, {"samples": x, "target": "stm32l4r5"}
    with pytest.raises(cc.CompileError, match="speed-up of 50 cannot be had on stm32l4r5") as refusal:
        cc.quantize(original, speedup=50, **keywords)
    most, errors = float(re.search(r"the most is speedup=([\d.]+)", str(refusal.value))[1]), []
    for speedup in 1.2, most:
        result = cc.quantize(original, speedup=speedup, effort=0, **keywords)
        before, after = (cc.emit(model, target="stm32l4r5").cycles for model in (original, result.model))
        assert speedup <= before / after < 1.2 * speedup
        errors.append(error(result.model, original, x))
        if speedup < most:
            assert np.abs(matrices(result.model)[-1].data).max() == 127
    assert most > 1.5 and errors[0] < errors[1] / 2


@pytest.mark.slow
def test_a_plan_is_no_sparser_than_needed_where_layers_are_narrow():
    """There a sparse layer leaves its neighbours dead channels, which no layer's own estimate knows of."""
    x = rows(100, 24)
    original = cc.quantize(mlp(24, 32, 8, 32, 8, 24), samples=x).model
    assert 1.8 <= cc.quantize(original, samples=x, speedup=1.8, target="stm32l4r5", effort=0).speedup < 2.1


def test_a_speedup_that_int8_gives_needs_no_more(no_torch):
    result = cc.quantize(mlp(12, 16, 3), samples=rows(50, 12), speedup=2, target="cortex-m0")
    assert result.speedup >= 2 and all(np.abs(matrix.data).max() == 127 for matrix in matrices(result.model))


def test_only_shifts_that_the_model_does_not_mind_are_used():
    x, table = images(100), rows(100, 18).reshape(100, 1, 18, 1)
    found = Augmentation.harmless_to(cnn().evaluate, x)
    assert found.shifts == {0: 2, 1: 2} and found.mixes
    across_columns = cc.Model((1, 18, 1)).flatten().dense(weights(np.random.default_rng(0), 3, 18))
    assert Augmentation.harmless_to(across_columns.evaluate, table) == Augmentation()
    assert Augmentation()(table, np.random.default_rng(0)) is table
    moved = Augmentation({1: 2})(x, np.random.default_rng(0))
    inner = [
        [np.array_equal(a[:, 2:-2], b[:, by : by + 12]) for by in range(5)]
        for a, b in zip(moved, x, strict=True)
    ]
    assert np.any(inner, axis=0).all() and np.any(inner, axis=1).all()


@given(
    st.sampled_from(["int8", "uint8"]),
    st.integers(0, 2**32),
    st.lists(st.sampled_from(OPERATORS), max_size=3),
    st.sampled_from(["convolution", "depthwise", "dense"]),
)
def test_a_saved_tflite_file_gives_the_models_results_in_litert(tmp_path_factory, dtype, seed, others, layer):
    chain = chain_of(folder := tmp_path_factory.mktemp("tflite"), dtype, seed, [layer, *others])
    path, x = chain.net.save(), chain.x()
    (model := rounded(cc.load_model(path), x, 0.6, 4)).save(folder / "small.tflite")
    assert np.abs(matrices(model)[0].data).max(initial=0) <= 2
    assert np.array_equal(model.evaluate(x), reference(folder / "small.tflite", x))


@pytest.mark.parametrize("dtype", ["int8", "uint8"])
@pytest.mark.parametrize("layer", ["convolution", "depthwise", "dense"])
def test_fine_codes_in_a_tflite_file_give_nearly_the_same(tmp_path, dtype, layer):
    for seed in range(4):
        chain = chain_of(tmp_path, dtype, seed, [layer])
        path, x = chain.net.save(), chain.x(32)
        rounded(cc.load_model(path), x, 1, 250).save(tmp_path / "fine.tflite")
        assert np.abs(reference(tmp_path / "fine.tflite", x).astype(int) - reference(path, x)).mean() < 1


def test_layers_that_share_weights_or_lack_a_bias(tmp_path):
    chain = Chain(tmp_path, "int8", 1, shape=(1, 2, 2, 8))
    shared, options = (
        chain.weights((8, 8), per_channel=False)[0],
        made("FullyConnectedOptions", keepNumDims=True),
    )
    chain.apply("FULLY_CONNECTED", [shared], options)
    chain.apply("FULLY_CONNECTED", [shared, -1], options)
    own = chain.weights((8, 8), per_channel=False)[0]
    chain.net.graph.tensors[own].buffer = chain.net.graph.tensors[shared].buffer
    chain.apply("FULLY_CONNECTED", [own], options)
    chain.net.model.description = "kept as it was"
    original, x = cc.load_model(chain.net.save()), chain.x(40)
    student = Student(original, x, np.random.default_rng(0))
    for changed in original.order()[1:]:
        model = student.finished(student.rounded({changed: Setting.of(0.5, 2)}))
        model.save(path := tmp_path / "small.tflite")
        for name in original.order()[1:]:
            assert ((model.step(name).matrix != original.step(name).matrix).nnz > 0) == (name == changed)
        assert np.array_equal(reference(path, x), model.evaluate(x))
        assert b"kept as it was" in path.read_bytes()


@needs_data
@pytest.mark.parametrize("name", ["kws_ref_model", "ad01_int8"])
def test_real_files_in_tflite_micro(tmp_path, name):
    original = cc.load_model(path := DATA / "mlperf_tiny" / f"{name}.tflite", runtime="tflite-micro")
    x = np.random.default_rng(0).integers(-128, 128, (6, *original.type(original.input).shape), np.int8)
    (model := rounded(original, x, 0.5, 2)).save(small := tmp_path / "small.tflite")
    assert np.array_equal(model.evaluate(x), micro_reference(small, x))
    assert small.stat().st_size < 1.4 * path.stat().st_size


def test_only_a_model_that_is_a_tflite_file_saves_as_one(tmp_path):
    chain = chain_of(tmp_path, "int8", 0, ["dense", "dense"])
    whole = cc.load_model(path := chain.net.save())
    edited, part = whole.copy(), cc.load_model(path, output=whole.order()[1])
    edited.put(whole.output, steps.Reshape(part.type(part.output).shape), part.output)
    for model in whole.relu(), edited, part, mlp(3, 3), pickle.loads(pickle.dumps(whole)):
        with pytest.raises(cc.CompileError, match=r"save this one as \.csem"):
            model.save(tmp_path / "other.tflite")
    assert not (tmp_path / "other.tflite").exists()


X = rows(20, 6)
BYTES = cc.Model(6, "int8", scale=0.5, zero_point=-3).dense(np.ones((2, 6)))


@pytest.mark.parametrize(
    ("model", "keywords", "cause"),
    [
        (None, {"samples": None}, r"needs samples=.*float32\[6\]"),
        (None, {"samples": X[:, :5]}, r"shape \(20, 5\), but this model needs \(count, 6\)"),
        (None, {"samples": X[0]}, "shape"),
        (None, {"samples": X[:0]}, "at least 5 different samples"),
        (None, {"samples": np.ones((50, 6))}, "but there are 1"),
        (None, {"samples": np.where(np.arange(20)[:, None] == 7, np.nan, X)}, "sample 7 holds NaN"),
        (None, {"samples": 1e60 * X.astype(float)}, "the samples run from"),
        (None, {"samples": X.astype(np.uint8)}, "are uint8, but this model takes float32"),
        (None, {"samples": X.astype(str)}, "samples"),
        (None, {"samples": X.astype(complex)}, "samples"),
        (BYTES, {}, r"takes int8, in which a real x is round\(x / 0.5\) - 3"),
        (BYTES, {"samples": np.arange(120, 240).reshape(20, 6)}, "from -128 to 127"),
        (None, {"labels": np.zeros(19)}, "there are 20 samples"),
        (None, {"labels": np.arange(20)}, "the classes from 0 to 2"),
        (None, {"labels": np.full(20, 0.5)}, "whole numbers"),
        (None, {"labels": ["cat"] * 20}, "labels"),
        (None, {"density": 0}, "density must be"),
        (None, {"levels": 1}, "at least 2"),
        (None, {"levels": 256}, "at most 254"),
        (None, {"speedup": 2, "levels": 2}, "chooses the density and the levels"),
        (None, {"speedup": 0.5}, "speedup must be"),
        (None, {"speedup": float("nan")}, "speedup must be"),
        (None, {"effort": -1}, "effort must be"),
        (None, {"seed": -1}, "seed must be"),
        (None, {"target": "stm32"}, "target"),
        (None, {"density": 0.5}, r"extra 'train': pip install .*effort=0"),
        (cc.Model(6).relu(), {}, "no layer"),
        ([[1, 2]], {}, "samples is for a model"),
    ],
)
def test_bad_input_is_refused_before_any_work(no_torch, monkeypatch, model, keywords, cause):
    monkeypatch.setattr(cc.Model, "tensors", None)
    with pytest.raises(cc.CompileError, match=cause):
        cc.quantize(model or mlp(6, 3), **{"samples": X} | keywords)


def test_long_work_shows_progress_without_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("tqdm.std.time", itertools.count(step=20).__next__)
    for is_long in False, True:
        with progress("fine-tuning", 10, " steps", is_long=is_long) as bar:
            bar.update(5)
        assert ("fine-tuning:  50%" in capsys.readouterr().err) == is_long


def test_int8_imports_no_pytorch():
    script = (
        "import sys, numpy, cse_compiler as cc; x = numpy.random.default_rng(0).random((9, 2));"
        "cc.quantize(cc.Model(2).dense([[0.3, 1]]), samples=x); print('torch' in sys.modules)"
    )
    assert run(sys.executable, "-Wignore", "-c", script) == "False\n"


@pytest.fixture
def files(csec, tmp_path):
    chain = chain_of(tmp_path, "int8", 0, [], shape=(1, 1, 1, 12))
    for _ in range(2):
        chain.dense()
    chain.net.save()
    np.save("x.npy", x := chain.x(50))
    np.savetxt("x.csv", x.reshape(50, -1), "%d", ",")
    np.savetxt("labels.txt", reference(Path("m.tflite"), x).reshape(50, -1).argmax(axis=1), "%d")
    mlp(12, 3).save("float.csem")
    return x


def test_the_command(csec, files):
    before, line = Path("m.tflite").read_bytes(), "quantize m.tflite --model --density 0.5 --effort 0"
    status, out, err = csec(*f"{line} --samples x.npy --labels labels.txt -o small.tflite".split())
    assert status == 0 and "too few samples" in err
    assert re.search(r"accuracy +100.0% -> ", out) and "cycles before" in out
    facts = json.loads(csec(*f"{line} --samples x.csv -o small.csem --json".split())[1])
    assert facts["held_out"] == 10 and facts["accuracy"] is None and facts["layers"][0]["levels"] == 2
    assert np.array_equal(cc.load_model("small.csem").evaluate(files), reference(Path("small.tflite"), files))
    assert Path("m.tflite").read_bytes() == before


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("m.tflite --model", "needs --samples"),
        ("m.tflite --model --samples x.npy -o m.tflite", "is an input"),
        ("m.tflite --model --samples x.npy -o small.onnx", ".csem or .tflite"),
        ("m.tflite --model --samples x.npy -o missing/small.csem", "cannot write"),
        ("m.tflite --model --samples labels.txt", "has shape"),
        ("m.tflite --model --samples x.npy --codes c.npy", "--codes does not apply"),
        ("m.tflite --model --samples x.npy --levels 2", "--effort 0"),
        ("float.csem --samples x.csv -o small.tflite", "as .csem"),
        ("x.csv --speedup 2", "it needs --model"),
    ],
)
def test_the_commands_refusals(csec, files, no_torch, line, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, err = csec("quantize", *line.split())
    assert status == 1 and cause in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
