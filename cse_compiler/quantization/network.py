"""The steps of quantizing a whole model."""

import math
import numbers
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from cse_compiler.backends.targets import find_target
from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError, option, whole_number
from cse_compiler.compiler.options import Options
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
from cse_compiler.quantization.student import Student


def quantize_model(
    original: Model,
    density: float | None,
    levels: int | None,
    samples: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    speedup: float | None = None,
    target: str = "host",
    max_flash: int | None = None,
    max_ram: int | None = None,
    effort: float = 1,
    seed: int = 0,
) -> QuantizedModel:
    options = Options(target=find_target(target), max_flash=max_flash, max_ram=max_ram)
    setting = _setting(density, levels, speedup)
    _check_number("effort", effort, 0)
    random = np.random.default_rng(whole_number("seed", seed, 0, 2**64 - 1))
    if not layers_of(original):
        raise CompileError("this model has no layer with weights, so there is nothing to quantize")
    x = checked_samples(original, samples)
    classes = None if labels is None else _classes(original, labels, len(x))
    if effort and setting != INT8:
        _need_training()
    split = Split.of(x, classes, random)

    model = original.copy() if stays_tflite(original) else integer_model(original, split.training)
    before, augmentation = _original_cost(original, options), None
    if speedup or setting != INT8:
        student = Student(model, split.training, random)
        settings = {} if speedup else uniform_settings(student, setting)
        if speedup and (planner := Planner(student, before, speedup, options)).has_work:
            if effort:
                _need_training()
            settings = planner.settings()
        if settings and effort:
            from cse_compiler.quantization.training.distillation import fine_tuned

            codes, augmentation = fine_tuned(student, settings, split.training, effort, random)
        else:
            codes = student.rounded(settings)
        model = student.finished(codes)

    costs = before, _final_cost(model, options)
    result = QuantizedModel.of(original, model, split, costs, options.target.name, augmentation)
    if speedup and result.speedup < speedup:
        warnings.warn(
            f"after fine-tuning, the speed-up is {result.speedup:.3g} and not {speedup:g}", stacklevel=3
        )
    return result


def stays_tflite(model: Model) -> bool:
    """Whether the result can be saved as .tflite."""
    return SourceFile.of(model) is not None and all(map(model.input_range, layers_of(model)))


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


def _need_training() -> None:
    try:
        import cse_compiler.quantization.training.distillation  # noqa: F401
    except ImportError as error:
        raise CompileError(
            "fine-tuning needs the extra 'train': pip install torch, or '.[train]' in the checkout. "
            f"With {option('effort', 0)} the weights are only rounded, which loses more"
        ) from error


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
