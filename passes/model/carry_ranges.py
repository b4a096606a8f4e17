"""Finds the least and the most value of each channel."""

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.ir.ranges import Interval
from cse_compiler.model.graph import Model
from cse_compiler.model.numbers import limits
from cse_compiler.model.step import FLOAT32


def carry_ranges(model: Model) -> None:
    bounds: dict[str, Array] = {}
    for name in model.order():
        bounds[name] = channel_bounds(model, name, bounds)
        if model.type(name).dtype != FLOAT32:
            model.nx.nodes[name]["range"] = Interval(int(bounds[name].min()), int(bounds[name].max()))


@np.errstate(all="ignore")
def channel_bounds(model: Model, name: str, known: dict[str, Array]) -> Array:
    """As float64 [2, channel], or one column for all. A float channel is constant or has no bounds."""
    y, sources = model.type(name), model.inputs(name)
    widest = (
        model.bounds(name) if name in model.input_names else np.array(limits(y.dtype), np.float64)[:, None]
    )
    found = model.step(name).bounds(model.type(sources[0]), y, *map(known.get, sources)) if sources else None
    if found is None:
        return widest
    found = np.sort(found, axis=0)
    is_sound = (found[0] >= widest[0]) & (found[1] <= widest[1])  # or else the value wraps
    if y.dtype == FLOAT32:
        is_sound = (found[0] == found[1]) & np.isfinite(found[0])
    return np.where(is_sound, found, widest)
