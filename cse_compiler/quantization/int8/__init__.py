"""Takes the floats of a model to int8, by the ranges that its tensors have on samples.

The scheme is TFLite's: a scale and a zero point for each tensor, and a scale for each row of weights. Floats
remain before the first layer and after the last, so the model's input and output keep their types.
"""

from cse_compiler.base.arrays import Array
from cse_compiler.model.graph import Model
from cse_compiler.passes.model.pipeline import optimize_model
from cse_compiler.quantization.int8.calibration import Calibration
from cse_compiler.quantization.int8.converter import Converter


def integer_model(given: Model, samples: Array) -> Model:
    model = optimize_model(given)
    return Converter(model, Calibration(model, samples)).converted()
