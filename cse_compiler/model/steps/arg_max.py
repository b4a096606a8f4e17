"""The class that a network decides on."""

from dataclasses import dataclass

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model.numbers import hull, limits
from cse_compiler.model.step import FLOAT32, INT32, INT64, Code, Step, TensorType


@dataclass(frozen=True, eq=False)
class ArgMax(Step):
    """The label of the largest entry on the last axis. The first of equal ones wins, and a NaN never does."""

    labels: Array
    takes_least: bool = False

    def result(self, *inputs: TensorType) -> TensorType:
        (x,) = inputs
        self.require(x.shape and self.labels.shape == x.shape[-1:], f"needs a label for each channel of {x}")
        self.require(self.labels.dtype in (INT32, INT64), "needs labels of int32 or int64")
        return TensorType(x.shape[:-1], self.labels.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        scores = inputs[0].astype(np.float64) * (-1 if self.takes_least else 1)
        return np.asarray(self.labels[np.where(np.isnan(scores), -np.inf, scores).argmax(axis=-1)])

    def emit(self, code: Code) -> None:
        (x,), width = code.inputs, len(self.labels)
        wide = FLOAT32 if x.dtype == FLOAT32 else INT32
        with code.nest([code.y_type.size], [1]) as (row,):
            best = code.variable(code.constant(limits(x.dtype)[self.takes_least], wide))
            place = code.variable(code.index(0))
            with code.loop(0, width) as at:
                entry = x[row * width + at].to(wide)
                loses = entry.compare(">=" if self.takes_least else "<=", best.value)
                best.value, place.value = best.value.where(loses, entry), place.value.where(loses, at)
            are_places = np.array_equal(self.labels, np.arange(width))
            code.y[row] = (
                place.value.to(code.y.dtype) if are_places else code.constants(self.labels)[place.value]
            )

    def bounds(self, x: TensorType, y: TensorType, *inputs: Array) -> Array:
        return hull(self.labels)
