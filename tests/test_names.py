"""What tensors and layers are called."""

import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from onnx import helper
from onnx_support import loaded, model_of
from tflite_networks import Chain
from tflite_support import reference

import cse_compiler as cc
from cse_compiler.base.names import full_name, short_names
from cse_compiler.model.steps import Layer, Window

FUSED = ";".join(f"model/batch_normalization_{number}/FusedBatchNormV3" for number in range(5))
# The first two differ only in their last characters.
LONG = [f"model/act/Relu;{FUSED}", f"model/act/Relu;{FUSED}1", f"model/dense/MatMul;{FUSED}"]
PIECES = ["model", "/", "/reshape", ";", ".2", "Relu", "~", "a" * 35, "\n", "é"]


@given(st.lists(st.lists(st.sampled_from(PIECES), min_size=1, max_size=9).map("".join), max_size=30))
def test_short_names_are_distinct_and_lead_back(names):
    short = short_names(names)
    assert [full_name(short[name], names) for name in names] == names
    assert [full_name(name, names) for name in names] == names


@pytest.fixture
def chain(tmp_path):
    chain = Chain(tmp_path, "int8", 3, (1, 6, 6, 2))
    for name, step in zip(LONG, (chain.convolution, chain.convolution, chain.dense), strict=True):
        step()
        chain.net.graph.tensors[chain.last].name = name
    chain.net.save()
    return chain


def test_each_name_that_is_shown_picks_its_tensor(csec, chain):
    np.save("x.npy", x := chain.x(2))
    cc.load_model("m.tflite").save("m.csem")
    shown = re.findall(r"^(\S+): .* = layer", csec("show", "m.tflite", "--model")[1], re.MULTILINE)
    assert [name.partition("~")[0] for name in shown] == ["act/Relu", "act/Relu", "dense/MatMul"]
    for short, whole in zip(shown, LONG, strict=True):
        for file in "m.tflite", "m.csem":
            assert csec("run", file, "x.npy", "--model", "--output-tensor", short, "-o", "y.npy")[0] == 0
            assert np.array_equal(np.load("y.npy"), reference(chain.net.path, x, whole))
            # Its twin is no part of the shorter model, but is still in the file.
            assert str(cc.load_model(file, short)).endswith(f"return {short}")
    table = csec("run", "m.tflite", "--model")[1].splitlines()
    assert [line.split()[0] for line in table[1:4]] == shown
    assert [
        row["layer"] for row in json.loads(csec("run", "m.tflite", "--model", "--json")[1])["layers"]
    ] == LONG


def test_errors_have_short_names(csec, chain):
    def error(*flags):
        status, _, err = csec("run", "m.tflite", "--model", *flags)
        assert status == 1 and "FusedBatchNorm" not in err
        return err

    assert "did you mean 'dense/MatMul'" in error("--output-tensor", "dense/Matmul")
    assert "stands for 2 tensors" in error("--output-tensor", "act/Relu")
    assert "FusedBatchNorm" not in cc.compile(cc.load_model("m.tflite")).explain()
    chain.apply("CUMSUM")
    chain.net.graph.tensors[chain.last].name = f"model/total/Cumsum;{FUSED}"
    chain.net.save()
    assert re.search("makes 'total/Cumsum'.*--output-tensor '?dense/MatMul'? stops", error())


def test_an_onnx_tensor_by_its_short_name(tmp_path):
    middle = "/encoder/stages.0/blocks.0/depthwise/activation/Relu_output_0"
    nodes = [helper.make_node("Relu", ["x"], [middle]), helper.make_node("Neg", [middle], ["y"])]
    model = loaded(model_of(nodes, (1, 2)), tmp_path, "activation/Relu_output_0")
    assert model.evaluate([[-1, 2]]).tolist() == [[0, 2]]


def test_a_matrix_by_its_short_name(tmp_path):
    np.savez(tmp_path / "m.npz", **{f"dense{n};{FUSED}": np.eye(2) * n for n in (1, 2)})
    assert cc.load_matrix(tmp_path / "m.npz", "dense2")[0, 0] == 2
    with pytest.raises(cc.CompileError, match="'dense1', 'dense2' "):
        cc.load_matrix(tmp_path / "m.npz")


def test_layers_are_called_what_their_users_call_them():
    image, ones = cc.Model((9, 9, 4)), np.ones
    grouped = Layer(Layer.over_patches(ones((6, 2)), 1, 2), window=Window((1, 1)))
    models = {
        "conv 3×2, 4→8 channels, stride 2×2": image.conv(ones((8, 3, 2, 4)), strides=2),
        "conv 1×1, 4 channels": image.conv(ones((4, 1, 1, 4))),
        "conv 3×3, 1→2 channels": cc.Model((9, 9, 1)).conv(ones((2, 3, 3, 1))),
        "depthwise 3×3, 4 channels": image.depthwise(ones((4, 3, 3))),
        "depthwise 3×3, 4→8 channels": image.depthwise(ones((8, 3, 3))),
        "conv 1×1, 4→6 channels in 2 groups": image._then(grouped),
        "dense 324→5": image.flatten().dense(ones((5, 324))),
        "max pool 3×3": image.pool("max", 3),
    }
    assert [model.step(model.output).title for model in models.values()] == [*models]
