"""Quantized layers in safetensors files: read rightly, or named."""

import json
import pickle

import ml_dtypes
import numpy as np
import pytest
import safetensors.numpy

import cse_compiler as cc

TERNARY = np.random.default_rng(0).integers(-1, 2, (8, 5))
BITNET = sum((TERNARY[2 * k : 2 * k + 2] + 1) * 4**k for k in range(4)).astype(np.uint8)
WORDS, HALVES = np.full((2, 8), 0x7654321F, np.int32), np.ones((1, 8), np.float16)
KINDS = {
    "bfloat16": "BF16",
    "float8_e4m3fn": "F8_E4M3",
    "float8_e4m3fnuz": "F8_E4M3FNUZ",
    "float8_e5m2": "F8_E5M2",
    "float8_e5m2fnuz": "F8_E5M2FNUZ",
}


@pytest.fixture
def save(tmp_path):
    def write(parts, **config):
        if config:
            (tmp_path / "config.json").write_text(json.dumps({"quantization_config": config}))
        path = tmp_path / "m.safetensors"
        safetensors.numpy.save_file({f"fc.{name}": array for name, array in parts.items()}, path)
        return path

    return write


@pytest.mark.parametrize("name", KINDS)
def test_every_narrow_float(tmp_path, name):
    dtype = np.dtype(getattr(ml_dtypes, name))
    values = np.arange(256**dtype.itemsize).astype(f"u{dtype.itemsize}").view(dtype).reshape(16, -1)
    stored = {"dtype": KINDS[name], "shape": values.shape, "data_offsets": [0, values.nbytes]}
    header, path = json.dumps({"w": stored}).encode(), tmp_path / "m.safetensors"
    path.write_bytes(len(header).to_bytes(8, "little") + header + values.tobytes())
    np.testing.assert_array_equal(cc.load_matrix(path), values.astype(np.float32))


@pytest.mark.parametrize(("linear_class", "scale"), [("bitlinear", 0.25), ("autobitlinear", 4)])
def test_bitnet(save, linear_class, scale):
    parts = {"weight": BITNET, "weight_scale": np.float32([4])}
    path = save(parts, quant_method="bitnet", linear_class=linear_class)
    assert np.array_equal(cc.load_matrix(path), TERNARY)
    assert np.array_equal(cc.load_matrix(path, dequantize=True), TERNARY * scale)


def test_bitnet_without_its_config_says_what_it_assumes(save):
    path = save({"weight": BITNET, "weight_scale": np.float32([4])})
    with pytest.warns(UserWarning, match="taken to divide"):
        assert np.array_equal(cc.load_matrix(path, dequantize=True), TERNARY / 4)


def test_a_scale_beside_wide_floats_is_not_dropped_silently(save):
    with pytest.warns(UserWarning, match="was not applied"):
        loaded = cc.load_matrix(save({"weight": HALVES, "weight_scale": np.float32([4])}), dequantize=True)
    assert np.array_equal(loaded, HALVES)


def test_listed_tensors_outlive_a_small_file_and_can_be_pickled(save):
    path = save({"weight": BITNET, "weight_scale": np.float32([4])}, quant_method="bitnet")
    tensor = cc.list_tensors(path)[0]
    path.unlink()
    for one in tensor, pickle.loads(pickle.dumps(tensor)):
        assert (one.name, one.operator, one.problem, one.aliases) == ("fc.weight", "", "", ())
        assert np.array_equal(one.scale * (one.codes - one.zero_point), TERNARY / 4)


def test_bytes_with_nothing_beside_them_are_weights(save):
    assert np.array_equal(cc.load_matrix(save({"weight": BITNET, "bias": np.ones(2)})), BITNET)


@pytest.mark.parametrize(
    ("parts", "scheme"),
    [
        ({"qweight": WORDS, "qzeros": WORDS, "scales": HALVES, "g_idx": WORDS[0]}, "GPTQ"),
        ({"qweight": WORDS, "qzeros": WORDS, "scales": HALVES}, "AWQ"),
        ({"qweight": WORDS}, "a quantizer"),
        ({"weight_packed": WORDS, "weight_scale": HALVES, "weight_shape": WORDS[0]}, "compressed-tensors"),
        ({"weight": BITNET, "weight.absmax": HALVES[0], "weight.quant_map": HALVES[0]}, "bitsandbytes"),
        ({"weight": HALVES, "weight.absmax": HALVES[0]}, "bitsandbytes"),
        ({"weight": WORDS.view(np.uint32), "scales": HALVES, "biases": HALVES}, "MLX"),
        ({"up_blocks": BITNET, "up_scales": BITNET}, "MXFP4"),
        ({"weight": BITNET, "weight_scale": HALVES, "weight_scale_2": HALVES[0]}, "NVFP4"),
        ({"weight": BITNET | 3, "weight_scale": np.float32([1])}, "a quantizer"),
    ],
)
def test_packed_words_are_named(save, parts, scheme):
    with pytest.raises(cc.CompileError, match=f"packed by .*{scheme}"):
        cc.load_matrix(save(parts))


@pytest.mark.parametrize("dtype", [np.uint8, np.int8])
def test_a_shard_without_the_scale(save, dtype):
    (tensor,) = cc.list_tensors(save({"weight": BITNET.view(dtype)}, quant_method="bitnet"))
    assert "packed" in tensor.problem or "not in this file" in tensor.problem


@pytest.mark.parametrize("dtype", [np.int8, ml_dtypes.float8_e4m3fn])
@pytest.mark.parametrize(
    ("key", "grid", "block"),
    [
        ("weight_scale", (1, 1), (8, 5)),
        ("weight_scale", (8, 1), (1, 5)),
        ("weight_scale_inv", (2, 2), (6, 3)),
    ],
)
def test_scales(save, dtype, key, grid, block):
    scale = np.arange(2, 2 + np.prod(grid), dtype=np.float32).reshape(grid)
    path = save({"weight": TERNARY.astype(dtype), key: scale}, quant_method="fp8", weight_block_size=[6, 3])
    assert np.array_equal(cc.load_matrix(path), TERNARY)
    assert np.array_equal(
        cc.load_matrix(path, dequantize=True), TERNARY * np.kron(scale, np.ones(block))[:8, :5]
    )


def test_zero_points_and_row_maxima(save):
    codes, rows = TERNARY.astype(np.int8), np.arange(1, 9, dtype=np.float32)[:, None]
    path = save({"weight": codes, "weight_scale": rows, "weight_zero_point": rows.astype(np.int8)})
    assert np.array_equal(cc.load_matrix(path, dequantize=True), (codes - rows) * rows)
    path = save({"weight": codes, "SCB": 127 * rows.ravel(), "weight_format": np.zeros((), np.uint8)})
    assert np.array_equal(cc.load_matrix(path, dequantize=True), codes * rows)
    path = save({"weight": codes, "weight_scale": rows, "weight_g_idx": WORDS[0]})
    assert "weight_g_idx, is not read" in cc.list_tensors(path)[0].problem
