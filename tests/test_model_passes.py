import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_models import random_model

import cse_compiler as cc
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model import steps as s
from cse_compiler.model.arena import plan_arena
from cse_compiler.passes.manager import Watch
from cse_compiler.passes.model.base import ModelPass
from cse_compiler.passes.model.pipeline import ModelManager, optimize_model

BYTES = np.arange(-128, 128, dtype=np.int8)
PADDED = s.Window((3, 3), pads=((1, 1), (1, 1)))


def chain(shape, dtype, *steps):
    model = cc.Model(shape, dtype)
    for step in steps:
        model.finish(model.add(step, model.output))
    return model


def optimized(model, x, ops):
    """The passes must leave these steps, and change no bit."""
    result = optimize_model(model, watch=Watch(verify=True))
    assert [result.step(name).op for name in result.order()[1:]] == ops.split()
    assert np.array_equal(result.evaluate(x), model.evaluate(x))
    return result


def numbers(*shape, most=3, seed=0):
    return np.random.default_rng(seed).integers(-most, most + 1, shape)


@given(st.integers(0, 2**32))
def test_every_pass_keeps_the_values(seed):
    model = random_model(seed)
    text = str(model)
    optimize_model(model, seed, Watch(verify=True))
    assert str(model) == text


@pytest.mark.parametrize("wrong", [s.Affine(1.001), s.Affine(1, 0.01), s.Clip(0)])
def test_verify_names_a_pass_that_changes_a_value(wrong):
    model = chain(40, "float32", s.Affine(), s.Quantize(0.01))
    broken = ModelPass("broken", lambda graph: graph.put("affine", wrong, "x"))
    with pytest.raises(cc.CompileError, match="pass broken changed the values of tensor 'affine'"):
        ModelManager.start(model, 0, Watch(verify=True)).run_each([broken])


def test_passes_are_printed_unless_idle(capsys):
    optimize_model(chain(4, "float32", s.Layer(np.eye(4)), s.Clip(0)), watch=Watch(print_after=True))
    assert [line for line in capsys.readouterr().err.splitlines() if "#" in line] == ["# after fold-stages"]


def test_transposes_cancel_or_join_a_matrix_and_pads_join_a_window():
    last, first = s.Transpose((1, 2, 0)), s.Transpose((2, 0, 1))
    conv = s.Layer(numbers(2, 18), window=s.Window((3, 3)))
    pad, bias = s.Pad(((0, 0), (1, 1), (1, 1))), s.Affine(1, [[[1]], [[2]]])
    steps = [conv, first, bias, s.Clip(0), pad, last, conv, first, s.Reshape((12,)), s.Layer(numbers(3, 12))]
    optimized(chain((4, 5, 2), "float32", *steps), numbers(5, 4, 5, 2), "layer layer reshape layer")


@pytest.mark.parametrize(
    ("between", "ops"),
    [([], "reshape"), ([s.Clip(0, 6)], "clip reshape"), ([s.Clip(0.1, 6)], "pointwise")],
    ids=["nothing", "ends that are codes", "an end between two codes"],
)
def test_a_quantizer_cancels_a_dequantizer_and_a_clip_between_them_runs_on_the_codes(between, ops):
    optimized(chain(1, "int8", s.Dequantize(0.25, 3), *between, s.Quantize(0.25, 3)), BYTES[:, None], ops)


@pytest.mark.parametrize("levels", [(-1, 1), (0, 3), (0, 15)])
def test_thresholds_give_every_level_that_float32_does(levels):
    """Ties, falling and constant channels, and levels that are never reached."""
    norm = s.Affine([0.5, -0.5, 0.013, -0.3, 0, 1e-4], [0, 1, 0.2, -2, 1, 0])
    layer = s.Layer(np.array([[1.0], [1], [-2], [4], [1], [1]]))
    model = chain(1, "int8", s.Dequantize(0.25, 3), layer, norm, s.Quantize(0.5, 0, *levels))
    result = optimized(model, BYTES[:, None], "layer")
    assert set(result.step(result.output).stage.steps) <= {"thresholds", "offset"}


def test_a_sum_that_ends_as_a_float_gets_thresholds_too():
    layer = s.Layer(np.array([[1], [-3]]), OutputStage(bias=2, factor=0.1, addend=[0.5, -1], dtype="float32"))
    model = chain(1, "int8", layer, s.Affine([1, -0.2], 0.1), s.Quantize(0.7, 0, -1, 1))
    result = optimized(model, BYTES[:, None], "layer")
    assert result.step(result.output).stage.steps == ["thresholds", "offset"]


def test_the_first_quantizer_becomes_thresholds_that_are_right_to_the_last_bit():
    model = chain(1, "float32", s.Affine(2, -1), s.Affine(-0.3), s.Quantize(0.1, 0, -1, 1))
    near = np.float32([5 / 12, 7 / 12]).view(np.int32)[:, None] + np.arange(-50, 50, dtype=np.int32)
    x = near.view(np.float32).reshape(-1, 1)
    assert set(optimized(model, x, "pointwise").evaluate(x).ravel()) == {-1, 0, 1}


def test_a_ternary_network_from_arrays_needs_no_float():
    first, second, bias = numbers(8, 20, most=1) * 0.037, numbers(3, 8, most=1) * 0.41, np.arange(8) / 7 - 0.3
    hidden = cc.Model(20, "uint8", scale=1 / 255).dense(first, bias).relu().quantize(0.0031)
    result = optimize_model(hidden.dense(second, [0.1, 0, -0.2]).quantize(0.0013, 16, signed=True))
    for name in result.order()[1:]:
        assert result.step(name).stage.multiplier is not None and abs(result.step(name).matrix).max() == 1
    x = np.random.default_rng(1).integers(0, 256, (30, 20))
    codes = np.clip(np.rint((x / 255 @ first.T + bias) / 0.0031), 0, 255)
    assert np.array_equal(result.evaluate(x), np.rint((codes * 0.0031 @ second.T + [0.1, 0, -0.2]) / 0.0013))


def test_weights_that_are_no_codes_stay_floats():
    layer = s.Layer(np.random.default_rng(0).normal(size=(3, 9)))
    optimized(chain(9, "int8", s.Dequantize(), layer), numbers(4, 9), "dequantize layer")


def test_dead_channels_go_but_a_constant_beside_pads_stays():
    def stage(bias):
        return OutputStage(bias=bias, low=0, high=100, dtype="int8")

    spread = s.Layer(np.array([[1], [0], [0], [2], [0]]), stage([0, 0, 5, 0, 5]))
    depthwise = s.Layer(np.tile(np.eye(5, dtype=int), 9), stage([0, 7, 0, 0, 0]), PADDED)
    model = chain((4, 4, 1), "int8", spread, depthwise, s.Layer(np.array([[1, 2, 3, 0, 0]])))
    result = optimized(model, numbers(6, 4, 4, 1, most=20), "layer layer layer")
    assert [result.type(name).shape[-1] for name in result.order()] == [1, 2, 2, 1]


def test_ranges_narrow_the_types():
    model = chain(2, "int8", s.Clip(0, 9), s.Layer(np.array([[3, -1], [1, 1]])), s.Layer(np.array([[1, 2]])))
    result = optimized(model, numbers(9, 2, most=12), "clip layer layer")
    assert (result.type("layer").dtype, result.input_range("layer.2")) == (np.int8, (-9, 27))


@pytest.mark.parametrize(("pad", "dtype"), [(-1, "int8"), (200, "uint8"), (-200, "int16"), (40_000, "int32")])
def test_a_narrow_type_holds_the_pads_too(pad, dtype):
    first = s.Layer(np.array([[3]]), OutputStage(low=0, high=99))
    model = chain((2, 3, 1), "int8", first, s.Layer(numbers(2, 9), window=PADDED, pad_value=pad))
    assert optimized(model, numbers(4, 2, 3, 1, most=50), "layer layer").type("layer").dtype == dtype


def test_no_type_is_narrowed_that_a_reader_or_the_caller_depends_on():
    model = chain((2, 3, 1), "int8", s.Layer(np.array([[3]]), OutputStage(low=0, high=99)))
    x = numbers(4, 2, 3, 1, most=50)
    assert optimized(model, x, "layer").type("layer").dtype == np.int32
    sums = model.add(s.Layer(np.array([[2]])), "layer")
    model.finish(model.add(s.QuantizedAdd(*[OutputStage()] * 3), "layer", sums))
    assert optimized(model, x, "layer layer quantized-add").type("layer").dtype == np.int32


def test_narrowing_keeps_a_type_that_is_as_short():
    first = s.Layer(np.array([[3]]), OutputStage(low=0, high=99, dtype="uint8"))
    model = chain(1, "int8", first, s.Layer(np.array([[2]])))
    assert optimized(model, BYTES[:, None], "layer layer").type("layer").dtype == np.uint8


@given(st.integers(0, 2**32))
def test_what_lives_at_one_time_never_overlaps(seed):
    model = random_model(seed)
    order = model.order()
    arena = plan_arena(model, dict.fromkeys(order, 5))
    owners = np.full(arena.size, "", object)

    def place(name):
        start, (shape, dtype) = arena.tensors[arena.homes[name]], model.type(name)
        return slice(start, start + int(np.prod(shape)) * dtype.itemsize)

    for name in order:
        if arena.homes[name] in arena.tensors:
            owners[place(name)] = arena.homes[name]
        owners[arena.scratch[name] :][:5] = "scratch"
        for one in (name, *model.inputs(name)):
            if arena.homes[one] in arena.tensors:
                assert set(owners[place(one)]) == {arena.homes[one]}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda model: model.dense(np.ones((2, 5))), "5 columns for 4 inputs"),
        (lambda model: model.dense(np.ones((2, 4)), [1, 2, 3]), "each of 2 channels"),
        (lambda model: model.dense([[np.nan] * 4]), "not finite"),
        (lambda model: model.conv(np.ones((1, 1, 1, 4))), "height, width, channels"),
        (lambda _: cc.Model(1, "int8").dense([[2**12]]).relu().dense([[2**12]]), "overflows int32"),
        (lambda _: cc.Model(1, "int8", input_range=(0, 200)), "input_range must be"),
        (lambda model: model.quantize(0), "above zero"),
        (lambda model: model.pool("mean", 2), "unknown kind of pool"),
        (lambda model: model.evaluate(np.ones(4)), "a batch of float32"),
    ],
)
def test_building_refuses_what_does_not_fit(build, message):
    with pytest.raises(cc.CompileError, match=message):
        build(cc.Model(4))


def test_names_stay_text_in_a_notebook():
    assert "&lt;b&gt;" in cc.Model(4, name="<b>").relu()._repr_html_()
