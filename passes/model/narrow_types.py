"""Gives each integer tensor the narrowest type that holds its range."""

from dataclasses import replace

import numpy as np

from cse_compiler.model.graph import Model
from cse_compiler.model.numbers import holds
from cse_compiler.model.step import FLOAT32
from cse_compiler.model.steps import Layer


def narrow_types(model: Model) -> None:
    for name in model.order():
        _narrow(model, name)


def _narrow(model: Model, name: str) -> None:
    step, dtype = model.step(name), model.type(name).dtype
    readers = [model.step(reader) for reader in model.nx.successors(name)]
    can_change = step.has_stage and all(reader.widens for reader in readers)
    if name in model.results or dtype == FLOAT32 or not can_change:
        return
    # A layer writes its pads into patches of x's type, so that must hold them too.
    values = [*model.range(name), *(reader.pad_value for reader in readers if isinstance(reader, Layer))]
    for narrow in map(np.dtype, ("int8", "uint8", "int16")):
        if narrow.itemsize < dtype.itemsize and holds(narrow, values):
            model.put(name, replace(step, stage=replace(step.stage, dtype=narrow)), *model.inputs(name))
            return
