"""Where the gain of compiled code comes from, read from that code. The README explains the words."""

import math
from collections import Counter

SKIPPED_ZEROS, NARROW_CODES, TABLES, SEARCHED_SUMS, PLAIN_CODE = KINDS = (
    "skipped zeros",
    "narrow codes",
    "tables of sums",
    "searched sums",
    "plain code",
)
_CLEARLY_LESS, _WORTH_NAMING = 0.8, 0.2


def of_kernel(kernel):
    return _of_matrix(kernel, sum(len(part.data) for part in kernel._programs.members[0].runner.parts))


def of_object(code):
    return _of_matrix(code, code.constant_bytes)


def of_network(network, model):
    """Those of the layers that have a fifth of the products. `model` is the one that it was compiled from."""
    before, after, shares = _products(model), _products(network.model), Counter()
    for layer in network.layers:
        groups = network.model.step(layer.name).groups  # a depthwise layer's zeros are no gain
        kinds = _of_matrix(layer, len(layer._routine.data), groups)
        shares.update(dict.fromkeys(kinds, after[layer.name] / sum(after.values())))
    found = {kind for kind, share in shares.items() if share >= _WORTH_NAMING}
    drops_channels = sum(after.values()) < _CLEARLY_LESS * sum(before.values())
    return found | ({SKIPPED_ZEROS} if drops_channels else set())


def in_words(kinds):
    return ", ".join(kind for kind in KINDS if kind in kinds)


def _of_matrix(compiled, constant_bytes, groups=1):
    weights = math.prod(compiled.shape) / groups
    if compiled.backend == "table" or "group-columns" in compiled.passes:
        return {TABLES}
    if compiled.backend == "dense":
        is_narrow = constant_bytes < _CLEARLY_LESS * weights * compiled.dtype.itemsize
        return {NARROW_CODES if is_narrow else PLAIN_CODE}
    stats = compiled.graph.stats()
    found = {SKIPPED_ZEROS: stats.nonzeros < _CLEARLY_LESS * weights, SEARCHED_SUMS: stats.shared_sums}
    return {kind for kind, applies in found.items() if applies} or {PLAIN_CODE}


def _products(model):
    """For each layer, with its zeros."""
    layers = {name: model.step(name) for name in model.nx if model.step(name).op == "layer"}
    return {
        name: model.type(name).size * layer.matrix.shape[1] / layer.groups for name, layer in layers.items()
    }
