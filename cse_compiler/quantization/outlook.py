"""What `quantize` could gain on a model, for a report that has no samples.

The model is quantized on noise and then built. Its cycles and flash depend on the codes' widths and on
the share of zeros, and hardly on which weights those are. Its accuracy cannot be known this way.
"""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cse_compiler.base.errors import CompileError
from cse_compiler.base.progress import stopwatch
from cse_compiler.compiler.emitting import emit
from cse_compiler.compiler.model_checking import random_samples
from cse_compiler.model.graph import Model
from cse_compiler.quantization.int8 import integer_model
from cse_compiler.quantization.network import has_integer_layers, stays_tflite
from cse_compiler.quantization.planning import uniform_settings
from cse_compiler.quantization.rounding import Setting
from cse_compiler.quantization.running import layers_of
from cse_compiler.quantization.student import Student

_DENSITY, _LEVELS, _SAMPLES = 0.5, 2, 8


class Trial(NamedTuple):
    weights: str
    flags: str  # of `csec quantize`
    cycles: int
    flash: int


class Outlook(NamedTuple):
    trials: list[Trial]
    obstacle: str  # why there are no more


def outlook(model: Model, **options: Any) -> Outlook:
    """`options` are those of `emit`."""
    trials = []
    try:
        with stopwatch("trying quantize"), warnings.catch_warnings(action="ignore"):
            for weights, flags, quantized in _quantized(model):
                code = emit(quantized, **options)
                trials.append(Trial(weights, flags, round(code.cycles), code.nbytes))
    except CompileError as error:
        return Outlook(trials, str(error))
    return Outlook(trials, "")


def _quantized(original: Model) -> Iterator[tuple[str, str, Model]]:
    original.require_plain("quantize")
    if not layers_of(original):
        raise CompileError("this model has no layer with weights")
    noise = random_samples(original, _SAMPLES, 0)
    model = original.copy() if stays_tflite(original) else integer_model(original, noise)
    if not has_integer_layers(original):
        yield "int8", "", model
    student = Student(model, noise, np.random.default_rng(0))
    codes = student.rounded(uniform_settings(student, Setting.of(_DENSITY, _LEVELS)))
    yield "ternary, half of them zero", f"--density {_DENSITY} --levels {_LEVELS}", student.with_codes(codes)
