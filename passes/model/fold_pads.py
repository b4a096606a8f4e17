"""Makes a Pad part of the window that reads it."""

from cse_compiler.model.graph import Model
from cse_compiler.model.steps import Pad
from cse_compiler.passes.model.base import apply_rules, source_of


def fold_pads(model: Model) -> None:
    apply_rules(model, _into_window)


def _into_window(model: Model, name: str) -> bool:
    padded, *others = model.inputs(name)
    pad = model.step(padded)
    if not isinstance(pad, Pad) or not (step := model.step(name).with_pads(pad.pads, pad.value)):
        return False
    model.put(name, step, source_of(model, padded), *others)
    return True
