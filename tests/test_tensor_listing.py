"""`csec tensors`, and files too big to read whole."""

import json
import os
import struct
import tracemalloc

import numpy as np
import pytest
import safetensors.numpy

import cse_compiler as cc

SMALL = np.float32([[1, 0, -1], [0, 1, 1]])
SHAPES = {"huge": (36000, 32768), "big": (8192, 16384), "small": SMALL.shape}


def safetensors_header(offsets):
    stored = {
        name: {"dtype": "F32", "shape": shape, "data_offsets": offsets[index : index + 2]}
        for index, (name, shape) in enumerate(SHAPES.items())
    }
    header = json.dumps(stored).encode()
    return struct.pack("<Q", len(header)) + header


def gguf_header(offsets):
    header = struct.pack("<4sIQQ", b"GGUF", 3, len(SHAPES), 0)
    for (name, (height, width)), offset in zip(SHAPES.items(), offsets, strict=False):
        header += struct.pack(f"<Q{len(name)}sIQQIQ", len(name), name.encode(), 2, width, height, 0, offset)
    return header + bytes(-len(header) % 32)


@pytest.mark.parametrize(("suffix", "header"), [("safetensors", safetensors_header), ("gguf", gguf_header)])
def test_one_tensor_of_five_gigabytes(csec, tmp_path, suffix, header):
    offsets = np.cumsum([0, *(4 * height * width for height, width in SHAPES.values())]).tolist()
    with (path := tmp_path / f"m.{suffix}").open("wb") as file:
        file.write(header(offsets))
        file.seek(offsets[2], os.SEEK_CUR)  # a hole, which takes no disk
        file.write(SMALL.tobytes())
    assert np.array_equal(cc.load_matrix(path, "small"), SMALL)
    tracemalloc.start()
    try:
        assert all(tensor.scale is None for tensor in cc.list_tensors(path))
        cc.load_matrix(path, "small")
        with pytest.raises(cc.CompileError, match="over the limit"):
            cc.load_matrix(path, "huge")
        rows = {row["name"]: row for row in json.loads(csec("tensors", path, "--json")[1])["tensors"]}
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert {name: tuple(row["shape"]) for name, row in rows.items()} == SHAPES
    assert (rows["small"]["density"], rows["big"]["sampled_rows"]) == (4 / 6, 64)
    assert "~0" in csec("tensors", path)[1]
    tensors = cc.list_tensors(path)
    os.truncate(path, 1000)
    with pytest.raises(cc.CompileError, match="has changed"):
        tensors[-1].matrix()


def test_the_listing_fits_the_terminal(csec, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    names = ["w", "a" * 70, "b" * 200]
    tensors = dict.fromkeys(names, SMALL) | {"c" * 100: SMALL[0], "nan": SMALL * np.nan}
    safetensors.numpy.save_file(tensors, "m.safetensors")
    status, out, _ = csec("tensors", "m.safetensors")
    assert status == 0
    assert max(map(len, out.splitlines())) <= 80
    assert all(name in "".join(out.split()) for name in tensors)
    assert [line.split()[-4:] for line in out.splitlines()].count(["2x3", "float32", "0.667", "2"]) == 3
    assert "NaN" in out


def test_an_empty_listing_says_so(csec):
    safetensors.numpy.save_file({}, "m.safetensors")
    assert csec("tensors", "m.safetensors")[:2] == (0, "m.safetensors holds no weight tensor\n")
    assert json.loads(csec("tensors", "m.safetensors", "--json")[1]) == {"tensors": []}
