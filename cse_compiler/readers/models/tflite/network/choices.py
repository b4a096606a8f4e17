"""Comparisons and selections. Their truth values are bytes in the model."""

from dataclasses import replace

import numpy as np

from cse_compiler.base.errors import CompileError
from cse_compiler.model.requantization import fixed_point
from cse_compiler.model.steps import Compare, Pointwise, Select
from cse_compiler.readers.models.tflite.network.subgraph import Imported, Operator

_RELATIONS = {"LESS": "<", "LESS_EQUAL": "<=", "EQUAL": "==", "GREATER_EQUAL": ">=", "GREATER": ">"}
_HEADROOM = 2**8  # the runtimes compare the real values of codes in such steps


def _comparison(operator: Operator) -> Imported:
    shape, sides = operator.common_shape(), []
    for place in 0, 1:
        x, coding = operator.operand(place, len(shape)), operator.coding(place)
        if not coding.is_float:
            bias = np.array(-coding.zero_point * _HEADROOM)
            stage = replace(fixed_point(coding.scale), scale=np.array(_HEADROOM), bias=bias)
            x = x._replace(name=operator.add(Pointwise(stage), x.name))
        sides.append(x)
    return operator.on_axes(lambda _: Compare(_RELATIONS[operator.kind]), shape, *sides)


def _selection(operator: Operator) -> Imported:
    shape = operator.common_shape()
    if operator.value().shape != shape and operator.kind == "SELECT":
        raise CompileError("its condition must have the shape of its result")
    return operator.on_axes(lambda _: Select(), shape, *(operator.operand(at, len(shape)) for at in range(3)))


OPERATORS = {**dict.fromkeys(_RELATIONS, _comparison), "SELECT": _selection, "SELECT_V2": _selection}
