"""Folds constant channels into the next bias, and drops the channels that nothing then reads."""

import math
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse

from cse_compiler.base.arrays import Array
from cse_compiler.model.graph import Model
from cse_compiler.model.numbers import holds
from cse_compiler.model.step import FLOAT32, INT32
from cse_compiler.model.steps import Layer
from cse_compiler.passes.model.base import source_of
from cse_compiler.passes.model.carry_ranges import channel_bounds


def drop_dead_channels(model: Model) -> None:
    bounds: dict[str, Array] = {}
    for name in model.order():
        if isinstance(model.step(name), Layer):
            _fold_constant_columns(model, name, bounds[source_of(model, name)])
        bounds[name] = channel_bounds(model, name, bounds)
    live, before = _live_channels(model), model.copy()
    for name in before.order():
        if not all(live[one].all() for one in (name, *before.inputs(name))):
            model.put(name, _narrowed(before, name, live), *before.inputs(name))
            node = model.nx.nodes[name]
            for key in ("scale", "zero_point"):
                if np.shape(node.get(key))[-1:] == live[name].shape:
                    node[key] = np.asarray(node[key])[..., live[name]]


def _fold_constant_columns(model: Model, name: str, x: Array) -> None:
    """A constant that differs from the pads stays, since the borders see less of it."""
    layer = model.step(name)
    low, high = layer.column_bounds(x)
    is_constant, stage = low == high, layer.stage
    if not is_constant[layer.matrix.indices].any():
        return
    wide = np.float64 if model.type(source_of(model, name)).dtype == FLOAT32 else np.int64
    sums = layer.matrix.astype(wide) @ np.where(is_constant, low, 0).astype(wide)
    bias = sums * (1 if stage.scale is None else stage.scale) + (0 if stage.bias is None else stage.bias)
    if wide is np.float64 or holds(INT32, bias):
        matrix = scipy.sparse.csr_array(layer.matrix * ~is_constant)
        stage = replace(stage, bias=bias) if sums.any() else stage
        model.put(name, replace(layer, matrix=matrix, stage=stage), *model.inputs(name))


def _keeps_channels(model: Model, name: str) -> bool:
    y, sources = model.type(name), model.inputs(name)
    return bool(sources and y.shape and model.step(name).keeps_channels(model.type(sources[0]), y))


def _live_channels(model: Model) -> dict[str, Array]:
    """For each tensor, which of its channels something reads.

    Tensors that are joined by steps that keep channels form a group, which shares one mask. Any other step
    needs all channels, unless it is a layer: that needs only the columns which its live rows use.
    """
    keeping = {name for name in model.nx if _keeps_channels(model, name)}
    joins = nx.from_edgelist((name, source) for name in keeping for source in model.inputs(name))
    joins.add_nodes_from(model.nx)
    shared: dict[str, Array] = {}
    for group in nx.connected_components(joins):
        channels = math.gcd(*(model.type(name).channels for name in group))
        shared |= dict.fromkeys(group, np.zeros(channels, bool))
    layers = [name for name in model.order() if name not in keeping and isinstance(model.step(name), Layer)]
    for name in set(model.nx) - keeping - set(layers):
        for whole in name, *model.inputs(name):
            shared[whole][:] = True
    for name in model.results:
        shared[name][:] = True

    def spread() -> bool:
        grew = False
        for name in reversed(layers):
            read = shared[source_of(model, name)]
            rows = np.flatnonzero(np.resize(shared[name], model.type(name).channels))
            columns = model.step(name).matrix[rows].indices % len(read)
            grew |= not read[columns].all()
            read[columns] = True
        return grew

    for name in reversed(model.order()):
        if name in model.results or not shared[name].any():
            shared[name][0] = True  # no tensor may be empty
            while spread():
                pass
    return {name: np.resize(mask, model.type(name).channels) for name, mask in shared.items()}


def _narrowed(model: Model, name: str, live: dict[str, Array]) -> Any:
    step, kept = model.step(name), np.flatnonzero(live[name])
    if isinstance(step, Layer):
        columns = np.flatnonzero(np.resize(live[source_of(model, name)], step.matrix.shape[1]))
        return replace(step, matrix=step.matrix[kept][:, columns], stage=step.stage.of_rows(kept))
    return step.with_channels(kept, model.type(name))
