"""The steps of quantizing a whole model."""

import importlib
import math
import numbers
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cse_compiler.backends.targets import find_target
from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError, option, whole_number
from cse_compiler.base.extras import require
from cse_compiler.compiler.options import Options, limits_in_bytes
from cse_compiler.model.graph import Model
from cse_compiler.model.source_file import SourceFile
from cse_compiler.quantization.costs import NetworkCost, cost_of
from cse_compiler.quantization.int8 import integer_model
from cse_compiler.quantization.matrix import check_density
from cse_compiler.quantization.outputs import Head
from cse_compiler.quantization.planning import Planner, uniform_settings
from cse_compiler.quantization.report import QuantizedModel
from cse_compiler.quantization.rounding import INT8, Setting
from cse_compiler.quantization.running import layers_of
from cse_compiler.quantization.samples import Split, checked_labels, checked_samples
from cse_compiler.quantization.student import Settings, Student


def quantize_model(
    original: Model,
    density: float | None,
    levels: int | None,
    samples: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    speedup: float | None = None,
    target: str = "host",
    max_flash: int | str | None = None,
    max_ram: int | str | None = None,
    effort: float = 1,
    seed: int = 0,
) -> QuantizedModel:
    original.require_plain("quantize")
    options = Options(target=find_target(target), **limits_in_bytes(max_flash, max_ram))
    setting = _setting(density, levels, speedup)
    _check_number("effort", effort, 0)
    random = np.random.default_rng(whole_number("seed", seed, 0, 2**64 - 1))
    if not layers_of(original):
        raise CompileError("this model has no layer with weights, so there is nothing to quantize")
    x = checked_samples(original, samples)
    classes = None if labels is None else _classes(original, labels, len(x))
    if effort and setting != INT8:
        _training()
    split = Split.of(x, classes, random)

    model = original.copy() if stays_tflite(original) else integer_model(original, split.training)
    before, augmentation = _original_cost(original, options), None
    if speedup or setting != INT8:
        student = Student(model, split.training, random)
        settings = (
            _planned(student, before, speedup, options, effort)
            if speedup
            else uniform_settings(student, setting)
        )
        if settings and effort:
            codes, augmentation = _training().fine_tuned(student, settings, split.training, effort, random)
        else:
            codes = student.rounded(settings)
        model = student.finished(codes)
    elif has_integer_layers(original):
        ways = " or ".join(option(keyword).rstrip("=") for keyword in ("speedup", "density"))
        warnings.warn(f"this model's layers are in integers already; {ways} takes it further", stacklevel=3)

    costs = before, _final_cost(model, options)
    result = QuantizedModel.of(original, model, split, costs, options.target.name, augmentation)
    if speedup and result.speedup < speedup:
        warnings.warn(
            f"after fine-tuning, the speed-up is {result.speedup:.3g} and not {speedup:g}", stacklevel=3
        )
    return result


def stays_tflite(model: Model) -> bool:
    """Whether the result can be saved as .tflite."""
    return SourceFile.of(model) is not None and has_integer_layers(model)


def has_integer_layers(model: Model) -> bool:
    return all(model.input_range(name) is not None for name in layers_of(model))


def _planned(
    student: Student, before: NetworkCost, speedup: float, options: Options, effort: float
) -> Settings:
    planner = Planner(student, before, speedup, options)
    if planner.has_work and effort:
        _training()  # if it is missing, say so before the long part of planning
    return planner.settings() if planner.has_work else {}


def _setting(density: float | None, levels: int | None, speedup: float | None) -> Setting:
    if speedup is not None:
        _check_number("speedup", speedup, 1)
    if density is None and levels is None:
        return INT8
    if speedup is not None:
        raise CompileError(
            f"{option('speedup').rstrip('=')} chooses the density and the levels; leave those out"
        )
    check_density(density := 1.0 if density is None else density)
    return Setting.of(density, whole_number("levels", 2 if levels is None else levels, 2, 254))


def _check_number(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not least <= float(value) < math.inf:
        raise CompileError(f"{name} must be a number of at least {least}, not {value!r}")


def _classes(model: Model, labels: ArrayLike, count: int) -> Array:
    if not (classes := Head.of(model).class_count):
        raise CompileError(
            f"labels are for a classifier, and this model's output is {model.type(model.output)}"
        )
    return checked_labels(labels, count, classes)


def _training() -> Any:
    require(
        "torch", "fine-tuning", f"With {option('effort', 0)} the weights are only rounded, which loses more"
    )
    return importlib.import_module("cse_compiler.quantization.training.distillation")


def _original_cost(model: Model, options: Options) -> NetworkCost:
    """Without the limits, if it takes quantizing to meet them."""
    try:
        return cost_of(model, options)
    except CompileError:
        return cost_of(model, replace(options, max_flash=None, max_ram=None))


def _final_cost(model: Model, options: Options) -> NetworkCost:
    """A model that has taken minutes to train is not thrown away for missing a limit."""
    try:
        return cost_of(model, options)
    except CompileError as error:
        warnings.warn(f"{error}. The figures are without limits", stacklevel=4)
        return cost_of(model, replace(options, max_flash=None, max_ram=None))
