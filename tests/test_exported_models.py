"""Models as PyTorch, Keras and scikit-learn export them, against the results that came with them."""

import numpy as np
import pytest
from network_runs import each_way
from support import DATA

import cse_compiler as cc
from cse_compiler.model.calls import as_several

FOLDER = DATA.parent / "operators"
PATHS = sorted(path for path in FOLDER.glob("*") if path.suffix in (".onnx", ".tflite", ".h"))


@pytest.mark.slow
@pytest.mark.skipif(not PATHS, reason="../shared/operators is absent")
@pytest.mark.filterwarnings("ignore:layers with dynamic quantization")
@each_way
@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_an_exported_model(path, way):
    saved = np.load(path.with_suffix(".npz"))
    inputs, wanted = (
        [saved[key][:3] for key in keys if key in saved] for keys in (["x", "x2"], ["label", "y", "y2"])
    )
    for y, expected in zip(as_several(way(cc.load_model(path), *inputs)), wanted, strict=True):
        assert (y.shape, y.dtype) == (expected.shape, expected.dtype)
        slack = 0.01 if "dynamic" in path.stem else 1e-5  # the runtime rounds what we keep in floats
        np.testing.assert_allclose(y, expected, rtol=0, atol=slack * (y.dtype.kind == "f"))
