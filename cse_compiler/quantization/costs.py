"""The cycles and the flash of a model's object, as `emit` builds it."""

import warnings
from typing import NamedTuple

from cse_compiler.compiler.fitting import size_of
from cse_compiler.compiler.networks.fitting import network_code
from cse_compiler.compiler.options import Options
from cse_compiler.model.graph import Model


class LayerCost(NamedTuple):
    cycles: int
    flash: int


class NetworkCost(NamedTuple):
    cycles: int
    flash: int
    layers: dict[str, LayerCost]

    @property
    def in_layers(self) -> LayerCost:
        own = self.layers.values()
        return LayerCost(sum(one.cycles for one in own), sum(one.flash for one in own))


def cost_of(model: Model, options: Options) -> NetworkCost:
    with warnings.catch_warnings():  # advice on budgets is for those who keep the object
        warnings.filterwarnings("ignore", "the layers do not fit")
        code = network_code(model, options, "network")
    layers = {layer.name: LayerCost(round(layer.cycles), layer.nbytes) for layer in code.layers}
    return NetworkCost(round(code.cycles), size_of(code, False).flash, layers)
