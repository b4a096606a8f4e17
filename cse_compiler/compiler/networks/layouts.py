"""Decides which layers run on tensors that have their channels first, and which tensors stay that way.

A network stores each pixel's channels together. A microkernel that wants its channels first must therefore
transpose its x and its y, unless every other layer that touches such a tensor wants the same. Steps that
treat all entries alike, such as a residual addition, work in either layout and pass it on.
"""

from collections.abc import Collection, Mapping

import networkx as nx

from cse_compiler.backends.costs import Costs
from cse_compiler.backends.network.layer import vectors_of
from cse_compiler.base.progress import tracked
from cse_compiler.compiler.choice import Choice
from cse_compiler.compiler.selector import Selector
from cse_compiler.model.graph import Model
from cse_compiler.model.steps import Layer

_NEVER = 1e15  # cycles, for a layout that no microkernel of a layer takes


def wants_channels_first(choice: Choice) -> bool:
    return choice.microkernel.has_channels_first


def _wants_channels_last(choice: Choice) -> bool:
    return not choice.microkernel.has_channels_first


class Layouts:
    """Until `choose` is called, no tensor has its channels first."""

    def __init__(self, model: Model) -> None:
        self._model, self._kept = model, set[str]()
        alike, layers, fixed = (
            nx.empty_graph(model.order()),
            {},
            {*model.input_names, *model.states, *model.results},
        )
        for name in model.order():
            step, tensors = model.step(name), (name, *model.inputs(name))
            if step.ignores_layout and len({model.type(one).shape for one in tensors}) == 1:
                nx.add_path(alike, tensors)
            elif isinstance(step, Layer):
                layers[name] = tensors
            else:
                fixed.update(tensors)
        # Tensors that share a layout and may change it, with the layers that read or write them.
        self._groups = [
            (group, {name for name, tensors in layers.items() if not group.isdisjoint(tensors)})
            for group in nx.connected_components(alike)
            if fixed.isdisjoint(group)
        ]

    def choose(self, selectors: Mapping[str, Selector]) -> dict[str, Choice]:
        """The fastest for each layer, if the transposes between them count."""
        losses = {}
        for name, own in tracked(selectors.items(), "searching", " layers"):
            if ranks := [one.rank for one in own.choices if wants_channels_first(one)]:
                other = own.fastest(_wants_channels_last).rank if len(ranks) < len(own.choices) else _NEVER
                losses[name] = (min(ranks) - other) / own.prepared.job.batch * vectors_of(self._model, name)
        layers = self._best_layers(losses)
        self._kept = self._kept_by(layers)
        return {
            name: own.fastest(wants_channels_first if name in layers else _wants_channels_last)
            for name, own in selectors.items()
        }

    def are_kept(self, layer: str) -> list[bool]:
        """Whether its x has its channels first in the arena, and whether its y has."""
        return [tensor in self._kept for tensor in (*self._model.inputs(layer), layer)]

    def cycles(self, layer: str, choice: Choice) -> float:
        """A choice's own, less the transposes that it is spared."""
        saved = self._saved(layer, self._kept) * wants_channels_first(choice)
        return choice.cycles - saved / vectors_of(self._model, layer) * choice.prepared.job.batch

    def _best_layers(self, losses: Mapping[str, float]) -> set[str]:
        """`losses` has the cycles that each layer would lose by changing, with both of its transposes.

        A layer may gain only if its neighbours change too. So all do, and go back while one gains by that.
        """

        def total(layers: set[str]) -> float:
            kept = self._kept_by(layers)
            return sum(losses[layer] - self._saved(layer, kept) for layer in sorted(layers))

        layers = set(losses)
        while (fewer := min([layers, *(layers - {one} for one in sorted(layers))], key=total)) != layers:
            layers = fewer
        return min(layers, {layer for layer, loss in losses.items() if loss < 0}, key=total)

    def _kept_by(self, layers: Collection[str]) -> set[str]:
        return {tensor for group, users in self._groups if users.issubset(layers) for tensor in group}

    def _saved(self, layer: str, kept: Collection[str]) -> float:
        kinds = [self._model.type(one) for one in (*self._model.inputs(layer), layer) if one in kept]
        return Costs.network_transpose * sum(kind.size * kind.dtype.itemsize for kind in kinds)
