"""What several steps do in turn."""

from collections.abc import Sequence

import numpy as np

from cse_compiler.base.arrays import Array, DType
from cse_compiler.model.numbers import holds
from cse_compiler.model.step import Step


@np.errstate(all="ignore")
def through(steps: Sequence[Step], x: Array) -> Array:
    for step in steps:
        x = step.evaluate(x)
    return x


def as_line(steps: Sequence[Step]) -> tuple[Array, Array]:
    """The slope and the intercept, in float64, of steps that each have a `line`."""
    slope, intercept = np.ones(()), np.zeros(())
    for step in steps:
        assert step.line is not None
        slope, intercept = slope * step.line[0], intercept * step.line[0] + step.line[1]
    return slope, intercept


@np.errstate(all="ignore")
def code_of(value: Array | float, line: Sequence[Step], dtype: DType) -> int | None:
    """The one integer that the steps turn into this value everywhere, if there is one."""
    slope, intercept = as_line(line)
    code = np.rint((value - intercept) / slope).ravel()[:1]
    if holds(dtype, code) and np.all(through(line, code.astype(dtype)) == value):
        return int(code[0])
    return None
