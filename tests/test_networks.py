"""Whole models as native functions and as objects, against their evaluation in numpy."""

import contextlib
import pickle
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np
import pytest

import cse_compiler as cc
from cse_compiler.backends.microkernels import MICROKERNELS
from cse_compiler.backends.microkernels.table.scalar import layout as scalar_layout
from cse_compiler.backends.targets import find_target
from cse_compiler.emulator import emulate
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.graph import Model
from cse_compiler.model.steps import Layer, Reshape, Window

WINDOWS = [
    Window((3, 3), pads=((1, 1), (1, 1))),
    Window((2, 3), strides=(2, 1), dilation=(1, 2), pads=((0, 1), (3, 2))),
    Window((1, 1), strides=(2, 2)),
    Window((1, 1)),
    Window((4, 2), dilation=(2, 1)),
]


def requantized(rng, rows, columns, levels=127, **window):
    stage = OutputStage(
        bias=rng.integers(-99, 99, rows),
        multiplier=rng.integers(2**30, 2**31, rows),
        shift=np.array(-int(np.log2(levels * columns**0.5))),
        offset=np.array(-3),
        low=np.array(-3 if window else -128),  # convolutions end in a ReLU
        high=np.array(127),
        dtype=np.dtype(np.int8),
    )
    return Layer(rng.integers(-levels, levels + 1, (rows, columns)), stage, **window)


def convolutional(window=WINDOWS[0], channels=3, rows=5):
    rng = np.random.default_rng(0)
    model = Model((9, 7, channels), "int8", scale=0.25, zero_point=-7)
    x = model.add(requantized(rng, rows, window.taps * channels, window=window, pad_value=-7), "x")
    size = int(np.prod(model.type(x).shape))
    return model.finish(model.add(requantized(rng, 4, size, 3), model.add(Reshape((size,)), x)))


def chain(*widths, levels=127):
    rng = np.random.default_rng(1)
    model, x = Model(widths[:1], "int8"), "x"
    for columns, rows in pairwise(widths):
        x = model.add(requantized(rng, rows, columns, levels), x)
    return model.finish(x)


def samples(model, count):
    shape, dtype = model.type(model.input)
    return np.random.default_rng(count).integers(-128, 128, (count, *shape)).astype(dtype)


def check(model, counts=(1, 3), **options):
    net = cc.compile(model, **options)
    for count in counts:
        x = samples(model, count)
        np.testing.assert_array_equal(net(x), model.evaluate(x), strict=True)
    return net


def check_emulated(model, code):
    x = samples(model, 1)
    run = emulate(code, x[0], offset=1, strict=True)
    np.testing.assert_array_equal(run.y, model.evaluate(x)[0])
    assert run.stack_bytes <= code.stack_bytes
    return run


@pytest.mark.parametrize("window", WINDOWS, ids=str)
@pytest.mark.parametrize(("channels", "rows"), [(3, 5), (8, 32)])
def test_convolutions(window, channels, rows):
    check(convolutional(window, channels, rows))


@pytest.mark.parametrize("target", ["x86-64", "x86-64-v3"])
def test_narrower_vectors(target):
    if find_target(target).missing_here():
        pytest.skip(f"this CPU cannot run {target}")
    check(convolutional(channels=8, rows=32), target=target)


@pytest.mark.parametrize("backend", ["dense", "loop", "table"])
def test_every_number_of_samples_goes_through_planar_and_interleaved_tiles(backend):
    net = check(chain(20, 33, 6, levels=1), (0, 1, 2, 17, 64, 131), backend=backend, batch=64)
    assert {layer.backend for layer in net.layers} == {backend}


def test_a_float_layer_keeps_its_own_scale():
    model = Model((2, 3), "float32")
    layer = Layer(np.array([[2.0, 4, 0], [0, 3, -3]]), OutputStage(scale=np.array([0.5, 4])))
    check(model.finish(model.add(layer, "x")), passes="factor-scales")


def test_a_model_without_steps_copies_x():
    check(Model((2, 3), "int8"))


def test_threads_share_a_network_and_a_batch():
    model = convolutional()
    net, x = cc.compile(model, threads=2), samples(model, 300)
    with ThreadPoolExecutor(3) as pool:
        for y in pool.map(net, [x] * 12):
            np.testing.assert_array_equal(y, model.evaluate(x))


def test_x_is_converted_or_refused():
    model = chain(4, 3)
    net, x = pickle.loads(pickle.dumps(cc.compile(model))), samples(model, 6)
    for given in x.tolist(), np.asfortranarray(x), x.astype(np.float64):
        np.testing.assert_array_equal(net(given), model.evaluate(x))
    np.testing.assert_array_equal(net(x[::-2]), model.evaluate(x[::-2]))
    for given, message in (x[0], r"x\[None\]"), (x.T, r"needs \(B, 4\)"), (x + 0.5, "int8 cannot"):
        with pytest.raises(cc.CompileError, match=message):
            net(given)
    with pytest.raises(cc.CompileError, match="dtype is for a matrix"):
        cc.compile(model, dtype="int8")


def test_passes_reach_the_layers():
    seen = []
    net = check(chain(12, 24, levels=1), passes="fast", after_each=lambda name, *_: seen.append(name))
    (layer,) = net.layers
    assert layer.adders < cc.lower(net.model.step(layer.name).matrix).stats().adders
    assert set(layer.passes.split(",")) <= set(seen)
    assert 0 < layer.nbytes < net.nbytes
    assert f"microkernel {layer.microkernel}: " in net.explain()


@pytest.mark.parametrize("target", ["cortex-m4", "rv32ec"])
def test_objects_run_on_small_cores(target):
    model = convolutional(WINDOWS[1])
    check_emulated(model, cc.emit(model, target=target))


def test_a_budget_holds_for_the_whole_network():
    model = chain(12, 8, 4)
    code = cc.emit(model, target="cortex-m4", max_flash=1500, max_ram=400)
    assert code.nbytes <= 1500
    assert code.scratch_bytes + code.stack_bytes <= 400
    check_emulated(model, code)


def used(code, limit):
    return code.nbytes if limit == "max_flash" else code.scratch_bytes + code.stack_bytes


@pytest.mark.parametrize("limit", ["max_flash", "max_ram"])
@pytest.mark.parametrize("backend", ["auto", "dense"])
@pytest.mark.slow
def test_the_least_budget_that_an_error_names_fits_and_one_less_does_not(limit, backend):
    model = chain(12, 8, 4, levels=1) if backend == "auto" else chain(8, 8, 8, 8)
    emit = partial(cc.emit, model, target="cortex-m4", backend=backend)
    with pytest.raises(cc.CompileError, match="least that would do") as error:
        emit(**{limit: 10})
    least = int(re.findall(r"\d+", str(error.value))[-1])
    code = emit(**{limit: least})
    assert used(code, limit) == least <= used(emit(smallest=True), limit)
    check_emulated(model, code)
    with pytest.raises(cc.CompileError, match=f"{limit}={least}$"):
        emit(**{limit: least - 1})


def test_the_least_flash_counts_a_helper_once(monkeypatch):
    """rv32ec has no multiplier. Alone, the first layer is smallest as tables, which call no helper."""
    for name in MICROKERNELS.keys() - {"table/scalar", "dense/multiply"}:
        monkeypatch.delitem(MICROKERNELS, name)
    monkeypatch.setattr(scalar_layout, "_SWEEPS", [1])  # all those others are bigger, and only take time
    random = np.random.default_rng(7)
    first, second = (0.01 * random.integers(-7, 8, shape) for shape in ((28, 26), (36, 28)))
    model = cc.Model(26, "int8", scale=0.1).dense(first).relu().quantize(0.1)
    emit = partial(cc.emit, model.dense(second).quantize(0.1, signed=True), target="rv32ec", smallest=True)
    assert emit().nbytes <= emit(backend="dense").nbytes


@pytest.mark.parametrize("seed", [7, 13])
def test_the_least_flash_counts_the_code_around_the_layers(seed):
    """A layer that is a few bytes smaller alone may need scratch, which takes code to set up."""
    random = np.random.default_rng(seed)
    first, second = (0.01 * random.integers(-1, 2, s) * (random.random(s) < 0.6) for s in ((8, 4), (35, 8)))
    model = cc.Model(4, "int8", scale=0.1).dense(first).relu().quantize(0.1).dense(second).quantize(0.1)
    emit = partial(cc.emit, model, target="cortex-m0", smallest=True)
    assert emit().nbytes <= emit(backend="csr").nbytes


def test_each_budget_is_kept_and_more_buys_speed():
    """Straight-line code keeps its inputs on the stack, so here RAM is mostly stack."""
    model, cycles = chain(90, 12, 4, levels=1), []
    for flash, ram in (1300, 150), (2400, 300), (9000, 900):
        code = cc.emit(model, target="cortex-m0", max_flash=flash, max_ram=ram)
        run = check_emulated(model, code)
        assert code.nbytes <= flash and run.stack_bytes + code.scratch_bytes <= used(code, "max_ram") <= ram
        cycles.append(run.cycles)
    assert cycles[0] > 1.1 * cycles[1] > 1.2 * cycles[2]


def test_a_hosts_stack_counts_against_the_budget_too():
    emit = partial(cc.emit, chain(40, 12, 4, levels=1), target="x86-64")
    most = used(emit(), "max_ram") - 1
    with contextlib.suppress(cc.CompileError):
        assert used(emit(max_ram=most), "max_ram") <= most


@pytest.mark.parametrize("target", ["cortex-m4", "cortex-m0", "rv32imc"])
def test_the_estimate_covers_the_whole_network(target):
    model = convolutional(channels=8, rows=16)
    code = cc.emit(model, target=target)
    assert code.cycles == pytest.approx(check_emulated(model, code).cycles, rel=0.1)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_c_program_links_the_object(tmp_path):
    model = convolutional()
    cc.emit(model, tmp_path / "net.o", name="net")
    x = samples(model, 1)
    (tmp_path / "main.c").write_text("""#include <stdio.h>
#include "net.h"
int main(void) {
    int8_t x[NET_INPUT_SIZE], y[NET_OUTPUT_SIZE];
    int shape[NET_INPUT_RANK] = NET_INPUT_SHAPE;
    if (!fread(x, sizeof x, 1, stdin) || shape[1] != 7) return 1;
    net(x, y);
    fwrite(y, sizeof y, 1, stdout);
    return NET_INPUT_SCALE != 0.25f || NET_INPUT_ZERO_POINT != -7;
}
""")
    subprocess.run(["cc", "-Wall", "-Werror", "main.c", "net.o"], cwd=tmp_path, check=True)
    done = subprocess.run([tmp_path / "a.out"], input=x.tobytes(), capture_output=True, check=True)
    assert done.stdout == model.evaluate(x).tobytes()


@pytest.mark.parametrize(
    ("known", "cause"),
    [
        *(({"scale": scale}, "above zero") for scale in (-0.5, 0, np.nan, np.inf, 1e-60, 1e60, [1, -1])),
        *(({"scale": scale}, "scale (must|is not)") for scale in ("a", [], [[1], [1, 2]], 1j, {})),
        *(({"zero_point": zero}, "int8 holds") for zero in (128, -129, 0.5, np.nan, [0, 200])),
        ({"zero_point": "a"}, "zero_point must"),
        ({"scale": [1, 2, 3]}, "does not suit"),
    ],
)
def test_a_bad_scale_or_zero_point(known, cause):
    with pytest.raises(cc.CompileError, match=cause):
        cc.Model((4, 4, 2), "int8", **known)


def test_a_pool_needs_one_scale_for_each_channel():
    scales, x = np.arange(1, 9).reshape(2, 2, 2), np.int8([5, 5, 1, 1, 2, 2, 1, 1]).reshape(1, 2, 2, 2)
    for model in cc.Model((2, 2, 2), "int8", scale=scales), cc.Model((2, 2, 2)).quantize(scales):
        with pytest.raises(cc.CompileError, match="varies from position to position"):
            model.pool("max", 2)
    floats = cc.Model((2, 2, 2), "int8", scale=scales).affine(1).pool("max", 2)
    assert floats.evaluate(x).ravel().tolist() == [10, 12]
    by_channel = cc.Model((2, 2, 2), "int8", scale=np.tile([1, 3], (2, 2, 1))).pool("max", 2)
    assert by_channel.flatten().affine(1).evaluate(x).tolist() == [[5, 15]]


def test_a_residual_block_with_a_depthwise_layer():
    rng = np.random.default_rng(0)
    x, filters, mixer = (rng.integers(-3, 4, shape) for shape in ((2, 5, 4, 3), (6, 3, 3), (3, 1, 1, 6)))
    patches = np.lib.stride_tricks.sliding_window_view(np.pad(x, [(0,), (1,), (1,), (0,)]), (3, 3), (1, 2))
    inner = np.maximum(np.einsum("byxchw,chw->byxc", patches.repeat(2, axis=3), filters), 0)
    for dtype in "int8", "float32":
        trunk = Model(x.shape[1:], dtype)
        block = trunk + trunk.depthwise(filters, pads=1).relu().conv(mixer)
        assert np.array_equal(cc.compile(block)(x), y := x + inner @ mixer[:, 0, 0].T)
        assert np.array_equal((block + block.relu()).evaluate(x), y + np.maximum(y, 0))
    with pytest.raises(cc.CompileError, match="cannot combine"):
        trunk + trunk.depthwise(filters)
    with pytest.raises(cc.CompileError, match="do not suit 3 channels"):
        trunk.depthwise(filters[:4])


def test_a_wide_depthwise_layer_of_floats_is_not_stored_with_its_zeros():
    filters = np.random.default_rng(0).standard_normal((480, 3, 3))
    with pytest.warns(UserWarning, match="default budget"):
        code = cc.emit(Model((5, 5, 480)).depthwise(filters, pads=1), target="cortex-m4")
    assert code.nbytes < 20 * filters.size


def test_term_by_term_microkernels_go_to_the_layers_that_run_most_often(monkeypatch):
    rng = np.random.default_rng(0)
    first, second = (rng.choice([-1, 0, 0, 0, 1], (16, 1, 1, 16)) for _ in "ab")
    model = Model((8, 8, 16), "int8").conv(first).quantize(8).pool("max", 2).conv(second)
    assert [layer.backend for layer in cc.emit(model, target="cortex-m0").layers] == ["unrolled"] * 2
    for name, microkernel in MICROKERNELS.items():
        if name.startswith("unrolled"):
            monkeypatch.setitem(vars(microkernel), "most_network_terms", np.count_nonzero(first))
    often, seldom = cc.emit(model, target="cortex-m0").layers
    assert often.backend == "unrolled" != seldom.backend
    assert "too slow to compile" in seldom.explain()
