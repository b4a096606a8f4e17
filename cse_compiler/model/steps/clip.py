"""Clipping, and so ReLU."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, DType
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.chains import code_of
from cse_compiler.model.numbers import brief, limits
from cse_compiler.model.stages import clamped
from cse_compiler.model.step import FLOAT32, Code, Step, TensorType


@dataclass(frozen=True, eq=False)
class Clip(Step):
    """For floats and integers. The ends are kept as float64 arrays; an absent one is infinite."""

    is_elementwise = rises = True
    broadcast = ("low", "high")
    low: Any = None
    high: Any = None

    def __post_init__(self) -> None:
        self._set(low=np.array(-np.inf if self.low is None else self.low, np.float64))
        self._set(high=np.array(np.inf if self.high is None else self.high, np.float64))

    def ends(self, dtype: Any) -> tuple[Array, Array]:
        """In x's type."""
        low, high = (
            np.asarray(np.clip(end, *limits(np.dtype(dtype))), dtype) for end in (self.low, self.high)
        )
        return low, high

    def result(self, *inputs: TensorType) -> TensorType:
        self.require_broadcast(inputs[0])
        self.require(np.all(self.low <= self.high), "has a low end above its high end")
        whole = all(np.all(end == np.rint(end)) for end in (self.low, self.high))
        self.require(whole or inputs[0].dtype == FLOAT32, "needs whole ends for integers")
        return inputs[0]

    def evaluate(self, *inputs: Array) -> Array:
        return np.asarray(np.clip(inputs[0], *self.ends(inputs[0].dtype)))

    def emit(self, code: Code) -> None:
        with code.elements(*self.ends(code.y.dtype)) as (at, lanes, (low, high)):
            value = code.inputs[0].load(at, lanes)
            value = value if self.low.max() == -np.inf else value.at_least(low)
            code.y[at] = value if self.high.min() == np.inf else value.at_most(high)

    def details(self) -> str:
        return f"{brief(self.low)} to {brief(self.high)}"

    def is_identity(self, x: TensorType, y: TensorType) -> bool:
        return bool(self.low.max() == -np.inf and self.high.min() == np.inf)

    def on_codes(self, line: list[Step], dtype: DType) -> Step | None:
        if dtype.itemsize > 2 or not all(step.rises and step.is_per_channel for step in line):
            return None
        ends = [end if np.isinf(end).all() else code_of(end, line, dtype) for end in (self.low, self.high)]
        return None if any(end is None for end in ends) else Clip(*ends)

    def folded_into(self, stage: OutputStage, dtype: DType, float_sums: bool) -> OutputStage | None:
        has_floats = float_sums or set(stage.steps) & {"factor", "addend", "divisor"}
        if dtype == FLOAT32 and (stage.rounding or not has_floats):
            return None  # the stage would clamp integers, and only then convert them
        return clamped(stage, self, dtype, dtype)
