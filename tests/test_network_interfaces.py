"""Several inputs and outputs, and state: in Python, in C and on the command line."""

import ctypes
import operator
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from support import SAMPLES, needs, run
from tflite_networks import Chain
from tflite_support import reference

import cse_compiler as cc
from cse_compiler.model import steps
from cse_compiler.model.arena import plan_arena

A, B = np.float32(np.random.default_rng(0).integers(-9, 9, (2, 5, 3)))
WEIGHTS = np.array([[1, 0, -2], [3, 1, 1]])
# What `running_total` gives for them.
WANTED = 10 + np.cumsum(A * B, axis=0) @ WEIGHTS.T, np.maximum(A, B)


def running_total():
    model = cc.Model(3)
    b, state = model.add_input(3, name="b"), model.add(steps.State(np.float32([10, 10])))
    layer = model.add(steps.Layer(np.float32(WEIGHTS)), model.add(steps.Multiply(), model.input, b))
    model.update(state, total := model.add(steps.Add(), state, layer, name="total"))
    return model.finish(total, model.add(steps.Extreme("maximum"), model.input, b, name="larger"))


def assert_wanted(outputs):
    assert [y.tolist() for y in outputs] == [y.tolist() for y in WANTED]


def test_state_lasts_from_call_to_call_until_it_is_reset():
    net = cc.compile(running_total(), threads=2)
    assert ([*net.inputs], [*net.outputs], net.state_bytes) == (["x", "b"], ["total", "larger"], 8)
    assert_wanted(map(np.concatenate, zip(net(A[:2], B[:2]), net(A[2:].tolist(), B[2:]), strict=True)))
    assert_wanted(pickle.loads(pickle.dumps(net))(A, B))  # a copy starts afresh
    net.reset()
    assert_wanted(net(A, B))


def test_several_outputs_go_to_out():
    net, out = cc.compile(running_total()), (np.empty((5, 2), np.float32), np.empty((5, 3), np.float32))
    for wrong, cause in (
        (out[0], "a tuple of 2 arrays"),
        (out[::-1], r"out\[0\] must be float32 of shape \(5, 2\)"),
        ((out[1].ravel()[:10].reshape(5, 2), out[1]), "overlap"),
    ):
        with pytest.raises(cc.CompileError, match=cause):
            net(A, B, out=wrong)
    with pytest.raises(cc.CompileError, match="2 inputs"):
        net(A, B, *out)
    assert all(map(operator.is_, net(A, B, out=out), out))
    assert_wanted(out)  # so no refused call has touched the state


def test_out_is_filled_wherever_it_lies(monkeypatch):
    square = np.array([[1, 0, -2], [3, 1, 1], [0, 1, 1]])
    net = cc.compile(cc.Model(3).dense(square))
    x = np.float32(np.random.default_rng(0).integers(-9, 9, (300, 3)))
    wanted, shared = x @ square.T, np.concatenate([x, x[:1]])
    for given, out in (x.tolist(), x.copy()), (x, np.asfortranarray(x)), (shared[:-1], shared[1:]):
        assert net(given, out=out) is out and np.array_equal(out, wanted)
    assert net(x[:0], out=(empty := x[:0].copy())) is empty
    frozen = np.frombuffer(x.tobytes(), np.float32).reshape(x.shape)
    for out, cause in (
        (frozen, "read-only"),
        (wanted, "float32"),
        (x[1:].copy(), "shape"),
        ([0], "numpy array"),
    ):
        with pytest.raises(cc.CompileError, match=cause):
            net(x, out=out)
    with pytest.raises(cc.CompileError, match="1 input"):
        net(x, x.copy())

    monkeypatch.setattr(net, "_call_with_care", None)  # a plain array needs no copy
    references = sys.getrefcount(out := np.empty_like(x)), sys.getrefcount(True)
    for _ in range(1000):
        net(x, out=out)
    assert np.array_equal(out, wanted)
    assert (sys.getrefcount(out), sys.getrefcount(True)) == pytest.approx(references, abs=100)


def test_input_range_holds_for_a_network(csec):
    weights = np.random.default_rng(0).integers(-1, 2, (24, 40))
    model, x = (
        cc.Model(40, "int16").dense(weights),
        np.random.default_rng(1).integers(0, 4, (9, 40), np.int16),
    )
    net = cc.compile(model, input_range=(0, 3))
    assert net.input_range == net.layers[0].input_range == (0, 3) and cc.compile(model).input_range is None
    assert np.array_equal(net(x), x @ weights.T)
    with pytest.raises(cc.CompileError, match="outside this network's input range"):
        pickle.loads(pickle.dumps(net))(x + 1)
    assert cc.emit(model, "net.v", input_range=(0, 3), passes="none").input_bits == 2
    model.save("m.csem")
    assert csec("run", "m.csem", "--input-range", "0:3")[0] == 0
    assert csec("compile", "m.csem", "--input-range", "0:3", "-o", "net.o")[0] == 0
    assert "NET_INPUT_MAX (3)" in Path("net.h").read_text()

    promising = cc.Model(2, "int8", input_range=(0, 15)).relu()
    assert cc.compile(promising, input_range=(-5, 7)).input_range == (0, 7)
    for one, span, cause in (
        (promising, (-5, -1), "holds 0 to 15"),
        (promising, (0, 300), "cannot hold"),
        (cc.Model(2).relu(), (0, 1), "only floats"),
    ):
        with pytest.raises(cc.CompileError, match=cause):
            cc.compile(one, input_range=span)


def test_version_2_opens():
    assert_wanted(cc.load_model(SAMPLES / "model-v2.csem").evaluate(A, B))
    assert_wanted(cc.load(SAMPLES / "network-v2.csem")(A, B))
    assert_wanted(pickle.loads((SAMPLES / "network-v2.pickle").read_bytes())(A, B))


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [((A,), "2 inputs"), ((A, B, B), "2 inputs"), ((A, B[:2]), "samples"), ((A, B[:, :2]), "'b'.*shape")],
)
def test_wrong_inputs_are_refused_and_leave_the_state_alone(inputs, cause):
    net = cc.compile(model := running_total())
    for call in net, model.evaluate:
        with pytest.raises(cc.CompileError, match=cause):
            call(*inputs)
    assert_wanted(net(A, B))


@needs("cc")
@pytest.mark.parametrize("path", ["net.o", "net.c"])
def test_the_functions_with_static_state(tmp_path, path):
    code = cc.emit(running_total(), tmp_path / path, name="net")
    assert "#define NET_INPUT1_SIZE 3\n" in code.header and "#define NET_OUTPUT0_SIZE 2\n" in code.header
    run("cc", "-shared", "-fPIC", "-nostdlib", "-Wl,--no-undefined", path, "-o", "net.so", cwd=tmp_path)
    library = ctypes.CDLL(str(tmp_path / "net.so"))
    for _ in "before", "after a reset":
        outputs = [np.empty_like(y, np.float32) for y in WANTED]
        for sample in zip(A, B, *outputs, strict=True):
            library.net(*(one.ctypes for one in sample))
        assert_wanted(outputs)
        library.net_reset()


def test_the_command_line(csec, tmp_path):
    chain = Chain(tmp_path, "int8", 1, (1, 1, 3, 4))
    chain.remember()
    first = chain.last
    chain.further_input()
    chain.net.graph.outputs = [first, chain.last]
    path, inputs = chain.net.save(), chain.inputs(4)
    for name, x in zip("ab", inputs, strict=True):
        np.save(name, x)
    assert csec("run", "m.tflite", "--model", "a.npy", "b.npy", "-o", "y.npz")[0] == 0
    assert [y.tolist() for y in np.load("y.npz").values()] == [y.tolist() for y in reference(path, inputs)]
    assert "2 inputs" in csec("run", "m.tflite", "--model", "a.npy")[2]
    for verb, *flags in ["run"], ["show"], ["compile", "-o", "net.c"]:
        assert csec(verb, "m.tflite", "--model", *flags)[0] == 0


def test_what_needs_one_input_and_one_output_says_so(tmp_path):
    with pytest.raises(cc.CompileError, match="one input"):
        cc.quantize(running_total(), samples=A)
    with pytest.raises(cc.CompileError, match="one input"):
        cc.emit(running_total(), tmp_path / "net.v")


def test_parts_in_one_piece_take_no_memory_of_their_own():
    model = cc.Model(1024)
    parts = [model.add(steps.Activation(kind), model.input) for kind in ("abs", "square")]
    middle = model.add(steps.Gather((np.arange(512, 1536),)), model.add(steps.Concatenate(0), *parts))
    model, x = model.finish(model.add(steps.Activation("sqrt"), middle)), np.float32([np.arange(-1024, 0)])
    assert plan_arena(model, {}).size == 2 * x.nbytes
    assert np.array_equal(cc.compile(model)(x), np.sqrt(np.hstack([-x, x * x])[:, 512:1536]))
