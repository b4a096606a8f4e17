import contextlib
import json
import pickle
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_models import random_model
from support import SAMPLES, random_matrix, run
from test_saved_files import pack, unpack

import cse_compiler as cc
from cse_compiler.compiler.model_checking import random_samples
from cse_compiler.compiler.networks import network
from cse_compiler.model.graph import from_bytes
from cse_compiler.model.saving import packed

FIRST, SECOND = random_matrix(6, 8, 0.8).astype(int), random_matrix(3, 6, 0.8, seed=1).astype(int)
X = np.arange(16, dtype=np.int8).reshape(2, 8)
Y = np.maximum(X @ FIRST.T + 5, 0) @ SECOND.T


def sample_model():
    return cc.Model(8, "int8", input_range=(0, 15)).dense(FIRST, [5] * 6).relu().dense(SECOND)


@given(st.integers(0, 2**32))
def test_a_model_comes_back_whole(seed):
    model = random_model(seed)
    again, x = pickle.loads(pickle.dumps(model)), random_samples(model, 2, seed)
    assert str(again) == str(model) and np.array_equal(again.evaluate(x), model.evaluate(x))


def test_each_file_has_its_way_in(tmp_path):
    sample_model().save(path := tmp_path / "model.csem")
    assert np.array_equal(cc.load_model(path).evaluate(X), Y)
    assert np.array_equal(cc.load_model(path, "layer").evaluate(X), X @ FIRST.T + 5)
    with pytest.raises(cc.CompileError, match="open it with load_model"):
        cc.load(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(cc.CompileError, match="truncated"):
        cc.load_model(path)


def test_a_network_keeps_its_graphs_and_its_range(tmp_path):
    net = cc.compile(sample_model(), passes="top-down", backend="unrolled")
    net.save(path := tmp_path / "net.csem")
    again = pickle.loads(pickle.dumps(cc.load(path)))
    assert np.array_equal(again(X), Y) and again.input_range == (0, 15)
    assert again.layers[0].adders == net.layers[0].adders < np.count_nonzero(FIRST) - 6


def test_every_version_opens_without_numba():
    script = """
import pickle, sys, numpy as np, cse_compiler as cc
model, net, pickled = sys.argv[1:]
x = np.arange(16).reshape(2, 8)
calls = cc.load_model(model).evaluate, cc.load(net), pickle.load(open(pickled, "rb"))
print([call(x).tolist() for call in calls], "numba" in sys.modules)
"""
    paths = (SAMPLES / name for name in ("model-v1.csem", "network-v1.csem", "network-v1.pickle"))
    assert run(sys.executable, "-c", script, *paths) == f"{[Y.tolist()] * 3} False\n"


def test_an_edit_and_a_later_version_are_refused():
    manifest, members = unpack((SAMPLES / "network-v1.csem").read_bytes())
    for change, message in ({"output": "layer"}, "checksum"), ({"version": 3}, "upgrade"):
        with pytest.raises(cc.CompileError, match=message):
            network.from_bytes(pack(manifest | change, members, forge=False))


def leaves(value):
    for key, part in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(part, dict | list):
            yield from leaves(part)


@settings(max_examples=2 * settings.default.max_examples)
@given(st.integers(0, 2**32))
def test_a_changed_network_is_refused_or_computes_its_model(seed):
    random = np.random.default_rng(seed)
    manifest, members = unpack((SAMPLES / "network-v1.csem").read_bytes())
    if random.random() < 0.5:
        name = random.choice([name for name in members if members[name]])
        content = bytearray(members[name])
        content[random.integers(len(content))] = random.choice([0, 1, 7, 128, 255])
        members[name] = bytes(content)
    else:
        places = [*leaves(manifest["tensors"]), *leaves(manifest["compiled"])]
        holder, key = places[random.integers(len(places))]
        odd = json.loads('[null, -1, 0, 3, 0.5, 1e30, "x", "float32", "uint8", "Pool", [], [2, 2], {}]')
        holder[key] = odd[random.integers(len(odd))]
    with contextlib.suppress(cc.CompileError):
        net = network.from_bytes(pack(manifest, members))
        model = net._spec.model
        x = random_samples(model, 3, seed)
        assert np.allclose(net(x), model.evaluate(x), rtol=1e-4, atol=1e-4)


def test_a_saved_integer_softmax():
    x = np.int8([[0, 0, -128, -128], [10, 0, 0, -3]])
    powers = np.exp(x / 8)
    wanted = np.rint(256 * powers / powers.sum(axis=1, keepdims=True)) - 128
    assert np.array_equal(cc.load_model(SAMPLES / "softmax-model-v1.csem").evaluate(x), wanted)


@pytest.mark.parametrize("odd", [None, "yes", [], 2, {}])
@pytest.mark.parametrize("field", ["rounds_twice", "counts_pads", "window", "stage", "kind", "type"])
def test_a_field_of_the_wrong_type_is_refused(field, odd):
    model = cc.Model((2, 2, 1), "int8").conv(np.ones((1, 1, 1, 1))).pool("average", 2)
    manifest, members = unpack(packed(model))
    holder = next(one for one, key in leaves(manifest["tensors"]) if key == field)
    holder[field] = odd
    with pytest.raises(cc.CompileError):
        from_bytes(pack(manifest, members))


@pytest.mark.parametrize("known", [{"scale": -0.5}, {"scale": 0.5, "zero_point": 300}])
def test_a_saved_scale_that_model_now_refuses_opens_and_is_right(known):
    model, x = cc.Model((2, 2, 1), "int8"), np.int8([-7, 1, 2, 100]).reshape(1, 2, 2, 1)
    model.nx.nodes["x"].update(known)
    model, values = (
        pickle.loads(pickle.dumps(model)),
        (x.astype(float) - known.get("zero_point", 0)) * known["scale"],
    )
    assert np.array_equal(model.relu().affine(1).evaluate(x), np.maximum(values, 0))
    assert model.pool("max", 2).affine(1).evaluate(x).item() == values.max()
