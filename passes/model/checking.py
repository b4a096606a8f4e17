"""Checks a rewritten model against the one before, in numpy, on random inputs.

One level that rounds the other way can change all that follows. So each tensor that both models have is
compared, and then both go on from the same values; and a quantizer may give what it gives for inputs within
float rounding of its own.
"""

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model.graph import Model
from cse_compiler.model.step import FLOAT32

_ROUNDING = 2e-5  # of a tensor's largest value


def random_inputs(model: Model, count: int, seed: int) -> list[Array]:
    """A batch for each input."""
    random = np.random.default_rng(seed)

    def batch(name: str) -> Array:
        shape, dtype = model.type(name)
        if dtype == FLOAT32:
            return random.standard_normal((count, *shape), np.float32)
        return random.integers(*model.range(name), (count, *shape), dtype, endpoint=True)

    return [*map(batch, model.input_names)]


def first_difference(before: Model, after: Model, *inputs: Array) -> str | None:
    """The name of a tensor that has changed, or has left the range that it claims."""
    old, new = (
        [(name, model.type(name)) for name in (*model.input_names, *model.output_names)]
        for model in (before, after)
    )
    if old != new or before.updates != after.updates:
        return after.output
    expected = before.tensors(*inputs)
    common = {
        name: expected[name]
        for name in after.nx
        if name in expected and before.type(name) == after.type(name)
    }
    allowed = [expected, *(_resumed(before, common, nudge) for nudge in (-_ROUNDING, _ROUNDING))]
    for name, value in _resumed(after, common, 0).items():
        is_float = value.dtype == FLOAT32
        if not is_float and (value.min() < after.range(name).low or value.max() > after.range(name).high):
            return name
        if name in common:
            options = np.stack([values[name] for values in allowed]).astype(np.float64)
            slack = _ROUNDING * _largest(expected, before, name) if is_float else 0
            if np.any((value < options.min(axis=0) - slack) | (value > options.max(axis=0) + slack)):
                return name
            if np.any(np.isnan(value) & ~np.isnan(expected[name])):
                return name
    return None


def _size(values: Array) -> float:
    return float(np.abs(values[np.isfinite(values)], dtype=np.float64).max(initial=0))


def _largest(values: dict[str, Array], model: Model, name: str) -> float:
    floats = [one for one in (name, *model.inputs(name)) if values[one].dtype == FLOAT32]
    return max(_size(values[one]) for one in floats)


@np.errstate(all="ignore")
def _resumed(model: Model, common: dict[str, Array], nudge: float) -> dict[str, Array]:
    """Each tensor, computed from the common ones before it."""
    values = {name: common[name] for name in (*model.input_names, *model.states)}
    for name in model.order():
        if name not in values:
            inputs = [common.get(source, values[source]) for source in model.inputs(name)]
            if model.type(name).dtype != FLOAT32:
                inputs = [x + np.float32(nudge * _size(x)) if x.dtype == FLOAT32 else x for x in inputs]
            value = model.step(name).evaluate(*inputs)
            values[name] = np.broadcast_to(value, (len(values[model.input]), *value.shape[1:]))
    return values
