"""The operators with which a file works out the shape for a RESHAPE. They run at import."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.readers.models.tflite.network.parts import slices_of
from cse_compiler.readers.models.tflite.network.subgraph import Operator


def _operands(operator: Operator) -> list[Array]:
    operands = [operator.constant(place).codes for place in range(len(operator.inputs))]
    if not all(one.dtype in (np.int32, np.int64) and one.ndim <= 1 for one in operands):
        raise CompileError("it is supported only for arithmetic on shapes")
    return operands


def _strided_slice(operator: Operator) -> Array:
    return np.asarray(_operands(operator)[0][slices_of(operator)])


def _product(operator: Operator) -> Array:
    options = operator.options("Reducer")
    return np.asarray(_operands(operator)[0].prod(keepdims=bool(options and options.KeepDims())))


def _applying(function: Callable[..., Any]) -> Callable[[Operator], Array]:
    return lambda operator: np.asarray(function(*_operands(operator)))


SHAPE_OPERATORS: dict[str, Callable[[Operator], Array]] = {
    "SHAPE": lambda operator: np.array(operator.value().shape, np.int64),
    "STRIDED_SLICE": _strided_slice,
    "FILL": lambda operator: np.broadcast_to(operator.constant(1).codes, operator.integers(0)),
    "REDUCE_PROD": _product,
    "PACK": _applying(lambda *sizes: [size.item() for size in sizes]),
    "CONCATENATION": _applying(lambda *parts: np.concatenate(parts)),
    "GATHER": _applying(np.take),
    "RESHAPE": _applying(np.reshape),
    "EXPAND_DIMS": _applying(lambda size, _: size[None]),
    "ADD": _applying(np.add),
    "SUB": _applying(np.subtract),
    "MUL": _applying(np.multiply),
    "FLOOR_DIV": _applying(np.floor_divide),
}
