"""Convolutions on vector targets: lanes across pixels, tensors with their channels first, and strips."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from convolutions import extreme_inputs, one_layer, random_convolution, random_weights, requantization
from hypothesis import given, settings
from hypothesis import strategies as st
from support import needs, random_input, run, runnable

import cse_compiler as cc
from cse_compiler.backends.network import layer
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.steps import Layer, Pointwise, QuantizedAdd, Window

PLANES, SAME = "unrolled/planes", Window((3, 3), pads=((1, 1), (1, 1)))
TARGETS = [runnable("x86-64-v3"), runnable("x86-64-v4")]


def checked(model, x=None, **options):
    shape, dtype = model.type(model.input)
    net, x = cc.compile(model, **options), random_input((2, *shape), dtype) if x is None else x
    assert np.array_equal(net(x), model.evaluate(x))
    return net


def big_enough(seed, kind, is_depthwise=False, least=(4, 4)):
    """Every other one is dilated."""
    while True:
        model = random_convolution(seed, kind, is_depthwise, side=16, channels=10)
        step, x = model.step(model.output), model.type(model.input)
        if np.all(np.greater_equal([x.shape[:2], model.type(model.output).shape[:2]], np.add(least, 4))):
            window = replace(step.window, dilation=(1 + seed % 2, 1 + seed % 4 // 3))
            return one_layer(*x, replace(step, window=window))
        seed += 2**20


def residual_block(middle="ternary", after=None):
    """Two layers, their sum, perhaps a further step, and a third layer."""
    random, model = np.random.default_rng(0), cc.Model((12, 12, 16), "int8")

    def convolved(tensor, kind):
        weights = random_weights(random, kind, 16, 9, 16)
        return model.add(Layer(weights, requantization(random, weights, relu=False), SAME), tensor)

    first = convolved(model.input, "ternary")
    sides = (
        OutputStage(scale=2**20, multiplier=2**30, shift=0),
        OutputStage(scale=2**20, multiplier=1_234_567_890, shift=-1),
    )
    stage = OutputStage(multiplier=1_500_000_000, shift=-19, offset=-9, low=-128, high=127, dtype="int8")
    total = model.add(QuantizedAdd(*sides, stage), first, convolved(first, middle))
    return model.finish(convolved(model.add(after, total) if after else total, "ternary"))


@pytest.fixture
def transposes(monkeypatch):
    """The shapes of those that networks make around their channels-first layers."""
    made, original = [], layer._transpose
    monkeypatch.setattr(layer, "_transpose", lambda *given: (made.append(given[3:]), original(*given)))
    return made


@pytest.mark.parametrize("target", TARGETS)
@given(seed=st.integers(0, 2**20))
def test_random_convolutions(target, seed):
    kind = ["ternary", "ternary", "2-bit", "pruned"][seed % 4]
    net = checked(big_enough(seed, kind, seed % 3 == 0), target=target, backend=PLANES)
    assert net.layers[0].microkernel == PLANES


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("dtype", ["int8", "uint8"])
@pytest.mark.parametrize("columns", [128, 129, 256, 257, 1100])
def test_the_largest_sums(target, dtype, columns):
    weights = np.array([[1] * columns, [-1] * columns, np.resize([1, -1], columns)])
    model = one_layer((17, columns), dtype, Layer(weights, OutputStage(bias=1)))
    checked(model, np.stack(extreme_inputs(model)), target=target, backend=PLANES, passes="none")


@pytest.mark.parametrize("target", TARGETS)
def test_only_the_ends_of_a_ternary_network_are_transposed(target, transposes):
    net = checked(residual_block(), target=target)
    assert transposes == [(144, 16), (16, 144)]
    for one in net.layers:
        assert one.microkernel == PLANES and one.passes.startswith("chain-columns")
        assert one.executed_adders == one.adders < 0.8 * net.model.step(one.name).matrix.nnz
    x = random_input((1, 12, 12, 16), "int8")
    again = pickle.loads(pickle.dumps(net))
    assert np.array_equal(again(x), net(x)) and [one.adders for one in again.layers] == [
        one.adders for one in net.layers
    ]


@pytest.mark.parametrize("target", TARGETS[:1])
def test_a_layer_or_a_step_that_needs_its_channels_together_gets_them(target):
    mixed = checked(residual_block("int8"), target=target)
    assert [one.microkernel == PLANES for one in mixed.layers] == [True, False, True]
    by_channel = Pointwise(OutputStage(bias=np.arange(16), low=-128, high=127, dtype="int8"))
    checked(residual_block(after=by_channel), target=target, backend=PLANES)


def through_c(model, folder, compiler, runner=(), **options):
    code, x = cc.emit(model, folder / "net.o", name="net", **options), random_input(*model.type(model.input))
    (folder / "x").write_bytes(x.tobytes())
    (folder / "main.c").write_text(
        '#include <stdio.h>\n#include "net.h"\nint8_t x[NET_INPUT_SIZE], y[NET_OUTPUT_SIZE];\n'
        'int main(void) { if (!fread(x, sizeof x, 1, fopen("x", "rb"))) return 1;\n'
        'net(x, y); return !fwrite(y, sizeof y, 1, fopen("y", "wb")); }\n'
    )
    run(compiler, "-static", "main.c", "net.o", "-o", "main", cwd=folder)
    run(*runner, "./main", cwd=folder)
    assert (folder / "y").read_bytes() == model.evaluate(x[None]).tobytes()
    return code


@needs("cc")
@pytest.mark.parametrize("target", TARGETS[:1])
@pytest.mark.slow
def test_a_budget_that_the_fastest_code_misses(tmp_path, target):
    most = cc.emit(residual_block(), target=target).nbytes - 1
    assert through_c(residual_block(), tmp_path, "cc", target=target, max_flash=most).nbytes <= most


@needs("aarch64-linux-gnu-gcc", "qemu-aarch64")
def test_neon(tmp_path):
    through_c(
        residual_block(),
        tmp_path,
        "aarch64-linux-gnu-gcc",
        ["qemu-aarch64"],
        target="aarch64",
        backend=PLANES,
    )


@pytest.mark.parametrize("target", [runnable("x86-64"), *TARGETS])
@settings(max_examples=settings().max_examples // 2)
@given(seed=st.integers(0, 2**20))
def test_a_tall_image_is_read_from_a_strip(target, seed):
    model = big_enough(2 * seed, "int8", least=(9, -3))
    checked(model, target=target, backend="dense/dot")
