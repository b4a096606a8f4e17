"""The operators of ai.onnx.ml with which skl2onnx writes scikit-learn's linear models, MLPs and scalers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model import steps
from cse_compiler.readers.models.onnx.network.calls import Call, reads
from cse_compiler.readers.models.onnx.network.elementwise import affine, compared
from cse_compiler.readers.models.onnx.network.labels import label_of_largest
from cse_compiler.readers.models.onnx.network.normalizations import along
from cse_compiler.readers.models.onnx.network.parts import looked_up
from cse_compiler.readers.models.onnx.network.products import dense
from cse_compiler.readers.models.onnx.network.views import View
from cse_compiler.readers.models.values import NotRead
from cse_compiler.readers.notes import note

_ML = ("ai.onnx.ml",)
_TRANSFORMS = {"SOFTMAX": steps.Softmax, "LOGISTIC": steps.Sigmoid}


def _numbered(names: Sequence[bytes]) -> Array:
    """A network returns only numbers."""
    shown = ", ".join(f"{at} is {name.decode(errors='replace')!r}" for at, name in enumerate(names[:10]))
    note(f"its labels are text, so each class is given by its number: {shown}{', ...' * (len(names) > 10)}")
    return np.arange(len(names), dtype=np.int64)


def _scores(call: Call, rows: int) -> View:
    weights = np.array(call.attributes["coefficients"], np.float32).reshape(rows, -1)
    return dense(call, weights, np.array(call.attributes.get("intercepts") or 0, np.float32))


def _transformed(call: Call, scores: View) -> View:
    if (name := call.attributes.get("post_transform", "NONE")) == "NONE":
        return scores
    if name not in _TRANSFORMS or scores.shape[-1] == 1:
        raise NotRead(f"its post_transform {name!r} is not supported for {scores.shape[-1]} scores")
    return scores.then(_TRANSFORMS[name]())


@reads("LinearRegressor", "coefficients intercepts post_transform targets", _ML)
def _regressor(call: Call) -> View:
    return _transformed(call, _scores(call, call.attributes.get("targets", 1)))


@reads(
    "LinearClassifier",
    "classlabels_ints classlabels_strings coefficients intercepts multi_class post_transform",
    _ML,
)
def _classifier(call: Call) -> list[View]:
    names = call.attributes.get("classlabels_strings")
    labels = _numbered(names) if names else np.array(call.attributes["classlabels_ints"], np.int64)
    if len(call.attributes["coefficients"]) != len(labels) * call.view().shape[-1] or call.view().rank != 2:
        raise NotRead("it needs rows of features, and a row of coefficients for each class")
    scores = _scores(call, len(labels))
    axis = call.axis(scores, 1)
    return [label_of_largest(scores, axis, labels).without([axis]), _transformed(call, scores)]


@reads("Scaler", "offset scale", _ML)
def _scaler(call: Call) -> View:
    """The offset comes off first, since it may be far bigger than what is left."""
    x, (offset, scale) = call.view(), (np.float32(call.attributes[name]) for name in ("offset", "scale"))
    return affine(affine(x if x.dtype.kind == "f" else x.dequantized(1), bias=-offset), scale)


@reads("Binarizer", "threshold", _ML)
def _binarizer(call: Call) -> View:
    x = call.view()
    mask = compared(x, ">", x.constant(np.array(call.attributes.get("threshold", 0), x.dtype)))
    return replace(mask, is_mask=False).dequantized(1)


@reads("Imputer", "imputed_value_floats replaced_value_float", _ML)
def _imputer(call: Call) -> View:
    if not np.isnan(call.attributes.get("replaced_value_float", 0)):
        raise NotRead("it is supported only where the missing values are NaN")
    x = call.view().real()
    return x.then(steps.Activation("fill-nan", x.spread(call.attributes["imputed_value_floats"])))


@reads("Normalizer", "norm", _ML)
def _normalizer(call: Call) -> View:
    x, kind = call.view(), call.attributes.get("norm", "MAX").lower()
    return along(x, call.axis(x, 1), steps.Normalize(kind))


@reads("ZipMap", "classlabels_int64s classlabels_strings", _ML)
def _zip_map(call: Call) -> View:
    """A map from each label to its probability becomes the array of them."""
    return call.view()


@reads("ArrayFeatureExtractor", "", _ML)
def _features(call: Call) -> View:
    if call.varies(0):
        x = call.view()
        return x.gathered({call.axis(x, -1): call.array(1).ravel()})
    if not call.constants.users[call.node.output[0]]:
        raise NotRead("it puts all samples in one row, and so needs a reshape after it")
    names = call.constants.strings(call.node.input[0])
    return looked_up(_numbered(names) if names else call.array(0), call.view(1))
