"""Computes what does not depend on x, and drops steps that change nothing."""

import numpy as np

from cse_compiler.model.chains import through
from cse_compiler.model.graph import Model
from cse_compiler.model.numbers import shrunk
from cse_compiler.model.steps import Constant, Dequantize, Quantize, Reshape
from cse_compiler.passes.model.base import apply_rules, source_of


def fold_constants(model: Model) -> None:
    for name in model.order():
        step = model.step(name)
        if any(shrunk(values).shape != values.shape for values in step.parameters.values()):
            model.put(name, step.rearranged(model.type(name).shape, np.asarray), *model.inputs(name))
    apply_rules(model, _compute, _absorb_constant, _drop_idle, _cancel_quantizers)


@np.errstate(all="ignore")
def _compute(model: Model, name: str) -> bool:
    sources = [model.step(source) for source in model.inputs(name)]
    if name in model.results or not all(isinstance(source, Constant) for source in sources):
        return False
    value = model.step(name).evaluate(*(source.evaluate() for source in sources))
    model.put(name, Constant(np.array(value[0])))
    return True


def _absorb_constant(model: Model, name: str) -> bool:
    step, sources = model.step(name), model.inputs(name)
    for place, source in enumerate(map(model.step, sources)):
        others = sources[:place] + sources[place + 1 :]
        widens = step.is_elementwise and any(
            model.type(one).shape != model.type(name).shape for one in others
        )
        if (
            isinstance(source, Constant)
            and not widens
            and (simpler := step.with_constant(place, source.value))
        ):
            model.put(name, simpler, *others)
            return True
    return False


def _drop_idle(model: Model, name: str) -> bool:
    source = source_of(model, name)
    return model.step(name).is_identity(model.type(source), model.type(name)) and bypass(model, name, source)


def _cancel_quantizers(model: Model, name: str) -> bool:
    """A Quantize that gives back every byte that a Dequantize took."""
    step, before = model.step(name), model.step(source_of(model, name))
    if not (isinstance(step, Quantize) and isinstance(before, Dequantize)):
        return False
    source = source_of(model, source_of(model, name))
    sizes = [values.size for one in (step, before) for values in (one.scale, one.zero_point)]
    if model.type(source) != model.type(name) or step.dtype.itemsize > 1 or max(sizes) > 1:
        return False
    codes = np.arange(256).astype(step.dtype)
    return np.array_equal(through([before, step], codes), codes) and bypass(model, name, source)


def bypass(model: Model, name: str, equal: str) -> bool:
    """Let the readers of `name` read an equal tensor. An output keeps its name, as a reshape."""
    if name in model.results:
        if isinstance(model.step(name), Reshape) and model.inputs(name) == (equal,):
            return False
        model.put(name, Reshape(model.type(name).shape), equal)
    for reader in list(model.nx.successors(name)):
        model.put(
            reader, model.step(reader), *(equal if one == name else one for one in model.inputs(reader))
        )
    return True
