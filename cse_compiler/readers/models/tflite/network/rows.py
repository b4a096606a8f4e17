"""The operators that go over a whole axis: softmaxes, normalization, and the place of the largest entry."""

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.model.steps import (
    Affine,
    ArgMax,
    LogSoftmax,
    Normalize,
    QuantizedLogSoftmax,
    QuantizedSoftmax,
    Softmax,
)
from cse_compiler.model.steps.quantized_softmax import SUM_BITS
from cse_compiler.readers.models.tflite.network.layout import axes_of, transposed
from cse_compiler.readers.models.tflite.network.requantization import UNBOUNDED, fused_ends
from cse_compiler.readers.models.tflite.network.subgraph import LABEL_TYPES, MIXES_SAMPLES, Imported, Operator
from cse_compiler.readers.models.tflite.network.tables import as_fixed_point, exp_of_minus
from cse_compiler.readers.models.tflite.schema import element_of


def _check_rows(operator: Operator) -> None:
    if len(operator.value().shape) == 1 and operator.graph.batch > 1:
        raise CompileError(MIXES_SAMPLES)


def _softmax(operator: Operator) -> Imported:
    _check_rows(operator)
    beta = operator.required_options("Softmax").Beta()
    if operator.is_float():
        return operator.mapped(*[Affine(beta)] * (beta != 1), Softmax())
    if not beta >= 0:
        raise CompileError(f"its beta is {beta}, and must not be negative")
    # The kernel always writes 256ths from the type's least value, whatever the result's coding says.
    return operator.mapped(QuantizedSoftmax(_exponentials(_distances(beta * operator.coding().scale))))


def _log_softmax(operator: Operator) -> Imported:
    _check_rows(operator)
    if operator.is_float():
        return operator.mapped(LogSoftmax())
    distances = _distances(operator.coding().scale)
    table = np.append(distances[distances < 2**30], 2**30)[:256].astype(np.int32)
    return operator.mapped(QuantizedLogSoftmax(_exponentials(distances), table))


def _distances(scale: float) -> Array:
    """In Q5, of the codes below a row's peak that the runtime looks at."""
    distances, radius = as_fixed_point(np.arange(256), min(max(scale, 2**-26), 31.9), 5)
    return distances[: radius + 1]


def _exponentials(distances: Array) -> Array:
    table = exp_of_minus(distances, 5)
    counts = table >= 2 ** (SUM_BITS - 1)  # smaller ones change neither the sum nor a result
    return np.append(table[counts], 0)[:256].astype(np.int32)


def _unit_length(operator: Operator) -> Imported:
    _check_rows(operator)
    operator.require_float()
    if fused_ends(operator.options("L2Norm")) != UNBOUNDED:
        raise CompileError("a fused activation is not supported, and LiteRT refuses it too")
    return operator.mapped(Normalize("l2", 1e-6))


def _arg_max(operator: Operator) -> Imported:
    x, element = operator.value(), element_of(operator.graph.constants.tensor(operator.result))
    (axis,) = axes_of(operator.integers(1), len(x.shape))
    if element not in LABEL_TYPES:
        raise CompileError(f"its result cannot be {element}")
    if axis == 0 and operator.graph.batch > 1:
        raise CompileError(MIXES_SAMPLES)
    x = transposed(operator, x, [*(other for other in range(len(x.shape)) if other != axis), axis])
    rows = operator.shaped(x.name, operator.graph.sample(x.shape) or (1,))
    step = ArgMax(np.arange(x.shape[-1], dtype=element), operator.kind == "ARG_MIN")
    return Imported(operator.add(step, rows), x.shape[:-1])


OPERATORS = {
    "SOFTMAX": _softmax,
    "LOG_SOFTMAX": _log_softmax,
    "L2_NORMALIZATION": _unit_length,
    "ARG_MAX": _arg_max,
    "ARG_MIN": _arg_max,
}
