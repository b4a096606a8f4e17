"""The steps that read no tensor."""

from dataclasses import dataclass

from cse_compiler.base.arrays import Array
from cse_compiler.model.numbers import brief
from cse_compiler.model.step import Step, TensorType


@dataclass(frozen=True, eq=False)
class Input(Step):
    arity = 0


@dataclass(frozen=True, eq=False)
class Constant(Step):
    """The same for every sample."""

    arity = 0
    value: Array

    def result(self, *inputs: TensorType) -> TensorType:
        return TensorType(self.value.shape, self.value.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        return self.value[None]


@dataclass(frozen=True, eq=False)
class State(Step):
    """It lasts from one step in time to the next. The model's `updates` say what it becomes."""

    arity = 0
    initial: Array

    def result(self, *inputs: TensorType) -> TensorType:
        return TensorType(self.initial.shape, self.initial.dtype)

    def evaluate(self, *inputs: Array) -> Array:
        return self.initial[None]

    def details(self) -> str:
        return f"at first {brief(self.initial)}"
