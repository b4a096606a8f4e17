"""The place of the largest entry, and the labels that stand for such places."""

from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model import steps
from cse_compiler.readers.models.onnx.network.calls import Call, reads
from cse_compiler.readers.models.onnx.network.views import View


def label_of_largest(x: View, axis: int, labels: Array, takes_least: bool = False) -> View:
    """The result keeps the axis, with one entry. Codes rise with their values, so they stay codes."""
    y = x.with_last(axis).then(steps.ArgMax(labels, takes_least))
    return replace(y, shape=(*x.shape[:axis], 1, *x.shape[axis + 1 :]), scale=None, zero=0)


def _choice(x: View) -> str:
    name = x.tensor
    while x.model.step(name).is_view:
        (name,) = x.model.inputs(name)
    return name


def labels_of(x: View) -> Array | None:
    """All that x can hold, if it comes straight from an argmax."""
    step = x.model.step(_choice(x))
    return step.labels if isinstance(step, steps.ArgMax) else None


def relabeled(x: View, labels: Array) -> View:
    """With these in place of `labels_of(x)`."""
    model, old = x.model, _choice(x)
    y = replace(x, tensor=model.add(replace(model.step(old), labels=labels), *model.inputs(old)))
    return y.arranged(x.order, x.stored.shape)


@reads("ArgMax ArgMin", "axis keepdims select_last_index")
def _arg_max(call: Call) -> View:
    x = call.view()
    axis = call.axis(x, call.attributes.get("axis", 0))
    places = np.arange(x.shape[axis])[:: -1 if call.attributes.get("select_last_index") else 1]
    y = label_of_largest(
        x.gathered({axis: places}), axis, places.astype(np.int64), call.node.op_type == "ArgMin"
    )
    return y if call.attributes.get("keepdims", 1) else y.without([axis])
