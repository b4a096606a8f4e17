"""Which tensors share their bytes, so that a reshape, a slice or a concatenation need not copy them."""

from typing import NamedTuple

from cse_compiler.model.steps import Transpose
from cse_compiler.model.tensors import TensorGraph


class Place(NamedTuple):
    home: str  # the tensor whose bytes are used
    offset: int = 0  # in bytes

    def after(self, offset: int) -> "Place":
        return Place(self.home, self.offset + offset)


class Homes:
    """For a model that has been through `separate_results`.

    Inputs, outputs, constants and states lie outside the arena, and so cannot move into another tensor.
    """

    def __init__(self, model: TensorGraph, samples: int = 1) -> None:
        """With several samples, each tensor's lie one after another, so none can be a part of another."""
        self._model, self._shares_parts = model, samples <= 1
        self.places: dict[str, Place] = {}
        states = {value: state for state, value in model.updates.items()}
        for name in model.order():
            self.places[name] = Place(states.get(name, name))
            if name not in states and (offsets := self._offsets(name)):
                self._share(name, offsets)

    def __getitem__(self, name: str) -> str:
        return self.places[name].home

    def is_in_arena(self, home: str) -> bool:
        return bool(self._model.inputs(home)) and home not in self._model.output_names

    def are_in_place(self, name: str) -> list[bool]:
        """For each input of a step, whether its entries lie already where y has them."""
        sources, offsets = self._model.inputs(name), self._offsets(name)
        if not offsets:
            return [False] * len(sources)
        pairs = zip(sources, offsets, strict=True)
        return [self.places[source] == self.places[name].after(offset) for source, offset in pairs]

    def steps_that_run(self) -> list[str]:
        return [name for name in self.places if not all(self.are_in_place(name))]

    def _offsets(self, name: str) -> list[int]:
        y, inputs = self._model.type(name), [self._model.type(one) for one in self._model.inputs(name)]
        if not inputs or not (self._shares_parts or all(x.size == y.size for x in inputs)):
            return []
        return [offset * y.dtype.itemsize for offset in self._model.step(name).input_offsets(*inputs) or ()]

    def _share(self, name: str, offsets: list[int]) -> None:
        """A part of x stays where it is. If y is an output or has several parts, those move into it."""
        model, sources = self._model, self._model.inputs(name)
        if len(sources) == 1 and name not in model.output_names:
            self.places[name] = self.places[sources[0]].after(-offsets[0])
            return
        for source, offset in zip(sources, offsets, strict=True):
            home = self[source]
            fits = model.type(home).size == model.type(source).size <= model.type(name).size
            if home != name and fits and self.is_in_arena(home):
                for other, place in self.places.items():
                    if place.home == home:
                        self.places[other] = Place(name, offset + place.offset)


def separate_results(model: TensorGraph) -> None:
    """Gives each output and each update a step of its own, which can write it to where it belongs."""
    outputs: list[str] = []
    for name in model.output_names:
        outputs.append(name if model.inputs(name) and name not in outputs else model.add_copy(name))
    updates = model.finish(*outputs).updates
    model.nx.graph["updates"] = {}
    homes = Homes(model)
    for state, value in updates.items():
        if homes[value] in updates:  # a state that may be overwritten first; this transpose only copies
            updates[state] = model.add(Transpose(tuple(range(len(model.type(value).shape)))), value)
    homes = Homes(model)
    for state, value in updates.items():
        model.update(state, store := model.add_copy(value))
        readers = [name for name in homes.places if state in map(homes.__getitem__, model.inputs(name))]
        model.nx.add_edges_from((reader, store) for reader in readers)  # they need the old value
