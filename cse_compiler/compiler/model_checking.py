"""Checks a compiled network against the numpy evaluation of the model that no pass has touched."""

from typing import NamedTuple

import networkx as nx
import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.model.graph import Model

FLOAT_SLACK = 1e-4  # of the largest output
_OUTLIERS = 0.1


class Expected(NamedTuple):
    """A right y lies between `least` and `most`, but for that many `outliers`."""

    least: Array
    most: Array
    outliers: int


def random_samples(model: Model, count: int, seed: int) -> Array:
    random, (shape, dtype) = np.random.default_rng(seed), model.type(model.input)
    if dtype.kind == "f":
        return random.standard_normal((count, *shape), dtype)
    return random.integers(*model.range(model.input), (count, *shape), dtype, endpoint=True)


def expected(model: Model, x: Array) -> Expected:
    """Integers are exact unless a computed float was rounded, which can fall on either side of a half.

    Later layers spread such a step, so a few outputs may then be anywhere.
    """
    y, floats = model.evaluate(x), {name for name, dtype in model.nx.nodes("dtype") if dtype.kind == "f"}
    rounded = [
        name for name in set(model.nx) - floats if floats.intersection(model.inputs(name)) - {model.input}
    ]
    spreads = any(
        model.nx.nodes[later]["op"] == "layer" for name in rounded for later in nx.descendants(model.nx, name)
    )
    outliers = int(y.size * _OUTLIERS) if spreads else 0
    if y.dtype.kind == "f":
        slack = FLOAT_SLACK * np.abs(y).max()
        return Expected(y - slack, y + slack, outliers)
    limits, steps = np.iinfo(y.dtype), int(bool(rounded))
    least, most = (np.clip(y.astype(np.int64) + by, limits.min, limits.max) for by in (-steps, steps))
    return Expected(least.astype(y.dtype), most.astype(y.dtype), outliers)


def check_network(model: Model, x: Array, y: Array) -> None:
    least, most, outliers = expected(model, x)
    if (wrong := np.count_nonzero(~((least <= y) & (y <= most)))) > outliers:
        raise CompileError(f"{wrong} of {y.size} outputs disagree with the model in numpy, on a random input")
