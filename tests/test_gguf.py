"""GGUF files written by the gguf package, against its own dequantization."""

import struct

import gguf
import numpy as np
import pytest
from gguf import GGMLQuantizationType as Type

import cse_compiler as cc

WEIGHTS = np.random.default_rng(0).standard_normal((3, 512)).astype(np.float32)
CODE_RANGES = {
    "TQ1_0": (-1, 1),
    **dict.fromkeys(("IQ4_NL", "IQ4_XS"), (-127, 113)),
    "TQ2_0": (-1, 2),
    "Q4_0": (-8, 7),
    "Q5_0": (-16, 15),
    "Q8_0": (-128, 127),
    "Q3_K": (-4, 3),
    "Q6_K": (-32, 31),
    "MXFP4": (-12, 12),
}


def save(path, tensors, **options):
    writer = gguf.GGUFWriter(path, "llama", **options)
    writer.add_array("words", ["a", "bc"])
    writer.add_array("nested", [[1, 2], [3]])
    writer.add_custom_alignment(64)
    for name, (data, kind) in tensors.items():
        writer.add_tensor(name, data, raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


@pytest.mark.parametrize("kind", [k for k in Type if gguf.GGML_QUANT_SIZES[k][0] > 1], ids=lambda k: k.name)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_every_block_type(tmp_path, kind):
    block, size = gguf.GGML_QUANT_SIZES[kind]
    data = np.random.default_rng(1).integers(0, 256, (4, 1024 // block * size), np.uint8)
    path = save(tmp_path / "m.gguf", {"w": (data, kind)})
    try:
        expected = gguf.dequantize(data, kind)
    except NotImplementedError:
        assert f"{kind.name} is not read" in cc.list_tensors(path)[0].problem
        return
    np.testing.assert_array_equal(cc.load_matrix(path, dequantize=True), expected)
    codes = cc.load_matrix(path)
    if kind.name in CODE_RANGES:
        assert (codes.dtype, codes.min(), codes.max()) == (np.int8, *CODE_RANGES[kind.name])
    else:
        np.testing.assert_array_equal(codes, expected)


@pytest.mark.parametrize("order", gguf.GGUFEndian)
def test_plain_types(tmp_path, order):
    arrays = {kind: (WEIGHTS * 9).astype(kind) for kind in ("float16", "float32", "float64", "int8", "int32")}
    path = save(tmp_path / "m.gguf", {name: (a.copy(), None) for name, a in arrays.items()}, endianess=order)
    for name, array in arrays.items():
        np.testing.assert_array_equal(cc.load_matrix(path, name), array, strict=True)


def test_a_scale_tensor_multiplies(tmp_path):
    codes = np.sign(WEIGHTS)
    tensors = {
        "a.weight": (gguf.quantize(2 * codes, Type.TQ1_0), Type.TQ1_0),
        "a.scale": (np.float32([3]), None),
    }
    path = save(tmp_path / "m.gguf", tensors)
    assert np.array_equal(cc.load_matrix(path), codes)
    assert np.array_equal(cc.load_matrix(path, dequantize=True), 6 * codes)


def test_an_unknown_type_spares_the_rest_and_a_cut_file_is_refused(tmp_path):
    half = gguf.quantize(WEIGHTS, Type.BF16)
    path = save(tmp_path / "m.gguf", {"odd": (WEIGHTS, None), "w": (half, Type.BF16)})
    content = path.read_bytes().replace(struct.pack("<QQI", 512, 3, 0), struct.pack("<QQI", 512, 3, 36))
    path.write_bytes(content)
    assert "I2_S" in cc.list_tensors(path)[0].problem
    assert np.array_equal(cc.load_matrix(path, "w"), gguf.dequantize(half, Type.BF16))
    for size in *range(4, 300, 7), len(content) - 1:
        path.write_bytes(content[:size])
        with pytest.raises(cc.CompileError, match="truncated"):
            cc.list_tensors(path)
