"""Checks a compiled network against the numpy evaluation of the model that no pass has touched."""

from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.model.calls import as_several, one_or_several
from cse_compiler.model.graph import Model
from cse_compiler.model.step import INT64
from cse_compiler.passes.model.checking import random_inputs

FLOAT_SLACK = 1e-4  # of the largest output
_OUTLIERS = 0.1


class Expected(NamedTuple):
    """A right y lies between `least` and `most`, but for that many `outliers`."""

    least: Array
    most: Array
    outliers: int


def random_samples(model: Model, count: int, seed: int) -> Any:
    """A batch, or a tuple with one for each of several inputs."""
    return one_or_several(random_inputs(model, count, seed))


def expected(model: Model, x: Any) -> list[Expected]:
    """For each output. Integers are exact unless a computed float was rounded, which can go either way.

    Later layers spread such a step, and so does a choice between near ties, so a few may then be anywhere.
    """
    floats = {name for name, dtype in model.nx.nodes("dtype") if dtype.kind == "f"}
    computed = floats.difference(model.input_names)
    rounded = [name for name in set(model.nx) - floats if computed.intersection(model.inputs(name))]
    later = {*rounded}.union(*(nx.descendants(model.nx, name) for name in rounded))
    spreads = any(model.nx.nodes[name]["op"] in ("layer", "arg-max") for name in later - set(rounded))

    def around(name: str, y: Array) -> Expected:
        is_choice = name in later and y.dtype == INT64
        outliers = int(y.size * _OUTLIERS) if spreads or is_choice else 0
        if y.dtype.kind == "f":
            slack = FLOAT_SLACK * np.abs(y[np.isfinite(y)]).max(initial=0)
            return Expected(y - slack, y + slack, outliers)
        limits, steps = np.iinfo(y.dtype), int(bool(rounded) and not is_choice)
        least, most = (np.clip(y.astype(np.int64) + by, limits.min, limits.max) for by in (-steps, steps))
        return Expected(least.astype(y.dtype), most.astype(y.dtype), outliers)

    return [*map(around, model.output_names, as_several(model.evaluate(*as_several(x))))]


def check_network(model: Model, x: Any, y: Any) -> None:
    """Several inputs or outputs come as a tuple."""
    for ours, (least, most, outliers) in zip(as_several(y), expected(model, x), strict=True):
        is_right = ((least <= ours) & (ours <= most)) | (np.isnan(ours) & np.isnan(least))
        if (wrong := np.count_nonzero(~is_right)) > outliers:
            raise CompileError(
                f"{wrong} of {ours.size} outputs disagree with the model in numpy, on a random input"
            )
