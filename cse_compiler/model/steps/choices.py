"""Comparisons, and the choice that follows one. Some converters spell out SELU or softplus with them."""

import operator
from dataclasses import dataclass

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model.step import FLOAT32, Code, Step, TensorType

MASK = np.dtype(np.uint8)  # 1 for true, and 0 for false
RELATIONS = {"<": operator.lt, "<=": operator.le, "==": operator.eq, ">=": operator.ge, ">": operator.gt}


@dataclass(frozen=True, eq=False)
class Compare(Step):
    """Two tensors, which are broadcast against each other. No relation holds for a NaN."""

    arity = 2
    is_elementwise = ignores_layout = True
    relation: str

    def result(self, *inputs: TensorType) -> TensorType:
        a, b = inputs
        self.require(self.relation in RELATIONS, f"has the unknown relation {self.relation!r}")
        self.require(a.dtype == b.dtype, f"cannot compare {a} and {b}")
        return TensorType(self.common_shape(a, b), MASK)

    def evaluate(self, *inputs: Array) -> Array:
        return np.asarray(RELATIONS[self.relation](*inputs), MASK)

    def emit(self, code: Code) -> None:
        with code.operands() as (at, _, (a, b)):
            holds = a.compare(self.relation, b)
            code.y[at] = (holds & ~(a.differs(a) | b.differs(b)) if a.dtype == FLOAT32 else holds).to(MASK)

    def details(self) -> str:
        return self.relation

    def bounds(self, x: TensorType, y: TensorType, *inputs: Array) -> Array:
        return np.array([[0.0], [1.0]])


@dataclass(frozen=True, eq=False)
class Select(Step):
    """The second tensor where the first is not zero, and else the third. All three are broadcast."""

    arity = 3
    is_elementwise = ignores_layout = True

    def result(self, *inputs: TensorType) -> TensorType:
        mask, a, b = inputs
        self.require(
            mask.dtype == MASK and a.dtype == b.dtype, f"cannot choose between {a} and {b} by {mask}"
        )
        return TensorType(self.common_shape(*inputs), a.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        return np.where(*inputs)

    def emit(self, code: Code) -> None:
        with code.operands() as (at, _, (mask, a, b)):
            code.y[at] = a.where(mask.differs(0), b)
