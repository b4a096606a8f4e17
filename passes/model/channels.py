"""The parameters of elementwise steps, which are broadcast against a sample."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model.steps import Affine, Clip, Dequantize, Lookup, Pointwise, Quantize, Sigmoid, Step

_PARAMETERS: dict[type, tuple[str, ...]] = {
    Affine: ("scale", "bias"),
    Clip: ("low", "high"),
    Quantize: ("scale", "zero_point"),
    Dequantize: ("scale", "zero_point"),
    Sigmoid: (),
    Lookup: (),
}


def is_elementwise(step: Step) -> bool:
    return type(step) in _PARAMETERS or isinstance(step, Pointwise)


def is_per_channel(step: Step) -> bool:
    """Whether the step is elementwise, with parameters that vary along the last axis at most."""
    return is_elementwise(step) and all(values.ndim <= 1 for values in parameters(step).values())


def parameters(step: Step) -> dict[str, Array]:
    return {name: getattr(step, name) for name in _PARAMETERS.get(type(step), ())}


def shrunk(values: Array) -> Array:
    """The smallest array that is broadcast to the same."""
    for axis in range(values.ndim):
        first = values.take([0], axis)
        values = first if np.all(values == first) else values
    while values.shape[:1] == (1,):
        values = values.reshape(values.shape[1:])
    return values


def rearranged(step: Any, shape: tuple[int, ...], move: Callable[[Array], Array]) -> Any:
    """The step for `move(x)`, given that for an x of this shape. None if a stage would leave its axis."""

    def moved(values: Array) -> Array:
        return shrunk(move(np.broadcast_to(values, shape))) if values.size > 1 else values.reshape(())

    if not isinstance(step, Pointwise):
        return replace(step, **{name: moved(values) for name, values in parameters(step).items()})
    is_uniform = all(np.all(values == values[0]) for values in step.stage.arrays.values())
    rows = moved(np.arange(1 if is_uniform else shape[-1]))
    return Pointwise(step.stage.of_rows(rows.ravel())) if rows.ndim <= 1 else None


def as_line(steps: list[Any]) -> tuple[Array, Array]:
    """The slope and intercept, in float64, of Dequantizes and Affines in turn."""
    slope, intercept = np.ones(()), np.zeros(())
    for step in steps:
        if isinstance(step, Dequantize):
            slope, intercept = slope * step.scale, (intercept - step.zero_point) * step.scale
        else:
            slope, intercept = slope * step.scale, intercept * step.scale + step.bias
    return slope, intercept


@np.errstate(all="ignore")
def through(steps: list[Any], x: Array) -> Array:
    for step in steps:
        x = step.evaluate(x)
    return x
