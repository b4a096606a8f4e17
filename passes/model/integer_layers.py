"""Makes an integer layer of a float one that reads dequantized values and whose rows are scale × codes."""

from typing import Any

import numpy as np
import scipy.sparse

from cse_compiler.base.arrays import Array, narrowest, owners_of
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.chains import as_line, code_of
from cse_compiler.model.graph import Model
from cse_compiler.model.numbers import shrunk
from cse_compiler.model.steps import Affine, Clip, Dequantize, Layer, Pointwise, Step
from cse_compiler.passes.model.base import apply_rules, put_chain, source_of
from cse_compiler.passes.model.keep_integers import dequantized

_LARGEST_CODE = 255
_TOLERANCE = 2.0**-21  # a few float32 roundings


def integer_layers(model: Model) -> None:
    apply_rules(model, _to_integers)


def _to_integers(model: Model, name: str) -> bool:
    layer = model.step(name)
    if not isinstance(layer, Layer) or (found := dequantized(model, source_of(model, name))) is None:
        return False
    source, line = found
    shape, dtype = model.type(source)
    pad_value = code_of(layer.pad_value, line, dtype) if layer.window and layer.window.is_padded else 0
    if (
        pad_value is None
        or dtype.name not in ("int8", "uint8", "int16")
        or not all(step.is_per_channel for step in line)
    ):
        return False

    def per_column(values: Array) -> Array:
        return np.resize(np.broadcast_to(values, shape[-1:]), layer.matrix.shape[1])

    weights = layer.matrix.astype(np.float64)
    slope, intercept = as_line(line)
    if (factored := _as_codes(scipy.sparse.csr_array(weights * per_column(slope)))) is None:
        return False
    codes, scales = factored
    zero_point = per_column(line[0].zero_point)
    wide = codes.astype(np.int64)
    reach = abs(wide) @ (np.abs(zero_point) + model.range(source).magnitude + abs(pad_value))
    if reach.max() >= 2**30:
        return False
    bias = -(wide @ zero_point)
    steps: list[Step] = [
        Layer(codes, OutputStage(bias=bias if bias.any() else None), layer.window, pad_value),
        Dequantize(shrunk(scales)),
    ]
    if len(line) > 1:
        steps.append(Affine(bias=weights @ per_column(intercept + slope * line[0].zero_point)))
    put_chain(model, name, steps + as_steps(layer.stage), source)
    return True


def as_steps(stage: OutputStage) -> list[Step]:
    """A float stage as the steps that later passes know best."""
    if not set(stage.steps) <= {"scale", "bias", "low", "high"}:
        return [Pointwise(stage)]
    steps: list[Step] = []
    if stage.scale is not None or stage.bias is not None:
        steps.append(
            Affine(1 if stage.scale is None else stage.scale, 0 if stage.bias is None else stage.bias)
        )
    if stage.low is not None or stage.high is not None:
        steps.append(Clip(stage.low, stage.high))
    return steps


def _as_codes(matrix: Any) -> tuple[Any, Array] | None:
    """The smallest integers that, with a scale for each row, give the matrix but for float32's rounding.

    It tries 1, 2, 3, ... as the code of each row's smallest weight. For 0.2, −0.3, 0.5, the 1 would make the
    others −1.5 and 2.5, and the 2 makes them whole: the codes are 2, −3, 5. Least squares give the scale.
    """
    matrix.eliminate_zeros()
    count, weights = matrix.shape[0], matrix.data
    rows = owners_of(np.diff(matrix.indptr))
    least = np.full(count, np.inf)
    np.minimum.at(least, rows, np.abs(weights))
    ratios, codes, unsolved = weights / least[rows], np.zeros(len(weights)), np.arange(len(weights))
    for least_code in range(1, _LARGEST_CODE + 1):
        trial = ratios[unsolved] * least_code
        if np.abs(trial).max(initial=0) > _LARGEST_CODE + 0.5:
            return None
        codes[unsolved] = np.rint(trial)
        misses = np.abs(trial - codes[unsolved]) > _TOLERANCE * np.abs(trial)
        unsolved = unsolved[np.bincount(rows[unsolved], misses, count)[rows[unsolved]] > 0]
        if not len(unsolved):
            break
    else:
        return None
    squares = np.bincount(rows, codes**2, count)
    scales = np.where(squares > 0, np.bincount(rows, codes * weights, count) / np.maximum(squares, 1), 1)
    if np.any(scales < 2.0**-100) or np.any(scales > 2.0**100):
        return None
    return scipy.sparse.csr_array((narrowest(codes), matrix.indices, matrix.indptr), matrix.shape), scales
