"""Checks the user's samples and labels, and holds some out to score on."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cse_compiler.base.arrays import Array, is_whole
from cse_compiler.base.errors import CompileError, option
from cse_compiler.ir.matrix import exact_array
from cse_compiler.model.graph import Model
from cse_compiler.model.step import FLOAT32

_LEAST, _HELD_OUT_SHARE, _MOST_HELD_OUT, _ENOUGH_HELD_OUT = 5, 0.2, 1000, 400


class Split(NamedTuple):
    training: Array  # shuffled
    held_out: Array
    labels: Array | None  # of the held-out samples

    @classmethod
    def of(cls, x: Array, labels: Array | None, random: np.random.Generator) -> "Split":
        """A sample that stands twice counts once, or it could be on both sides."""
        distinct = list({sample.tobytes(): at for at, sample in enumerate(x)}.values())
        if len(distinct) < _LEAST:
            raise CompileError(
                f"quantizing needs at least {_LEAST} different samples, and better some hundreds, "
                f"but there are {len(distinct)}"
            )
        count = min(_MOST_HELD_OUT, int(_HELD_OUT_SHARE * len(distinct)))
        held_out, training = np.split(random.permutation(distinct), [count])
        if count < _ENOUGH_HELD_OUT:
            warnings.warn(
                f"too few samples to tell small losses: {count} are held out, so a share of them may be off "
                f"by up to {100 / math.sqrt(count):.0f} points. Check the result on further samples",
                stacklevel=4,
            )
        return cls(x[training], x[held_out], None if labels is None else labels[held_out])


def checked_samples(model: Model, given: ArrayLike | None) -> Array:
    kind = model.type(model.input)
    if given is None:
        raise CompileError(
            f"quantizing a model needs {option('samples')}: some hundreds of its inputs, each {kind}"
        )
    x = exact_array(given, "samples")
    if x.ndim == 0 or x.shape[1:] != kind.shape:
        needed = ", ".join(map(str, ("count", *kind.shape)))
        raise CompileError(f"the samples have the shape {x.shape}, but this model needs ({needed})")
    if x.dtype.kind == "f" and not np.isfinite(x).all():
        first = int(np.argwhere(~np.isfinite(x))[0, 0])
        raise CompileError(f"sample {first} holds NaN or an infinity")
    # Lists and text give wide integers. Narrow ones of another type are raw data that lacks its conversion.
    is_wide = x.dtype.kind in "iu" and x.dtype.itemsize >= 4
    if not (is_wide or x.dtype.name == kind.dtype.name or x.dtype.kind == kind.dtype.kind == "f"):
        raise CompileError(f"the samples are {x.dtype}, but this model takes {kind.dtype}{_coding(model)}")
    most = float(np.finfo(FLOAT32).max)
    low, high = (-most, most) if kind.dtype == FLOAT32 else model.range(model.input)
    if x.size and not low <= x.min().item() <= x.max().item() <= high:
        raise CompileError(
            f"the samples run from {x.min()} to {x.max()}, but this model takes {kind.dtype} "
            f"from {low:g} to {high:g}{_coding(model)}"
        )
    return x.astype(kind.dtype, copy=False)


def _coding(model: Model) -> str:
    known = model.nx.nodes[model.input]
    if "scale" not in known or np.size(known["scale"]) > 1 or np.size(known.get("zero_point", 0)) > 1:
        return ""
    scale, zero_point = (np.ravel(known.get(key, 0))[0] for key in ("scale", "zero_point"))
    return f", in which a real x is round(x / {scale:.9g}) {'-' if zero_point < 0 else '+'} {abs(zero_point)}"


def checked_labels(given: ArrayLike, count: int, classes: int) -> Array:
    """Class numbers, from those or from one-hot rows."""
    labels = exact_array(given, "labels")
    if labels.dtype.kind not in "biuf" or not np.isfinite(labels).all() or not is_whole(labels.astype(float)):
        raise CompileError("labels must be whole numbers: each sample's class, counted from 0")
    if labels.shape == (count, classes) and np.isin(labels, (0, 1)).all() and np.all(labels.sum(axis=1) == 1):
        return np.asarray(labels.argmax(axis=1))
    if labels.shape not in ((count,), (count, 1), (1, count)):
        raise CompileError(f"the labels have the shape {labels.shape}, but there are {count} samples")
    if count and not 0 <= labels.min() <= labels.max() < classes:
        raise CompileError(
            f"the labels run from {labels.min()} to {labels.max()}, but the classes from 0 to {classes - 1}"
        )
    return labels.astype(np.int64).ravel()
