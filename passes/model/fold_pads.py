"""Makes a Pad part of the window that reads it."""

from dataclasses import replace

import numpy as np

from cse_compiler.model.graph import Model
from cse_compiler.model.steps import Layer, Pad, Pool
from cse_compiler.passes.model.base import apply_rules, source_of


def fold_pads(model: Model) -> None:
    apply_rules(model, _into_window)


def _into_window(model: Model, name: str) -> bool:
    step, padded = model.step(name), source_of(model, name)
    pad = model.step(padded)
    if not (isinstance(step, Layer | Pool) and step.window and isinstance(pad, Pad)) or any(pad.pads[2]):
        return False
    window = replace(step.window, pads=np.add(step.window.pads, pad.pads[:2]).tolist())
    if isinstance(step, Layer):
        fits = not step.window.is_padded or step.pad_value == pad.value
        step = replace(step, window=window, pad_value=pad.value)
    else:
        fits = pad.value == 0 and step.kind != "max" and (step.counts_pads or not step.window.is_padded)
        step = replace(step, window=window, counts_pads=True)
    if fits:
        model.put(name, step, source_of(model, padded))
    return fits
