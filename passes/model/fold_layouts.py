"""Moves transposes and reshapes towards the output until they cancel, or join a matrix."""

import math
from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model.graph import Model
from cse_compiler.model.steps import Add, Layer, Pad, Reshape, Step, Transpose
from cse_compiler.passes.model.base import apply_rules, chain_to, has_one_reader, put_chain, source_of
from cse_compiler.passes.model.channels import is_elementwise, rearranged, through
from cse_compiler.passes.model.fold_constants import bypass


def fold_layouts(model: Model) -> None:
    apply_rules(model, _shorten, _pass_elementwise, _pass_pad, _pass_add, _into_columns, _into_rows)


def _moves(model: Model, name: str) -> tuple[str, list[Step], Array]:
    """The moves that end in `name`: their source, their steps, and each element's place in that source."""
    source, steps = chain_to(model, name, lambda one: isinstance(model.step(one), Reshape | Transpose))
    shape = model.type(source).shape
    return source, steps, through(steps, np.arange(math.prod(shape)).reshape(1, *shape)).ravel()


def _transposes(steps: list[Step]) -> int:
    return sum(isinstance(step, Transpose) for step in steps)


def _shorten(model: Model, name: str) -> bool:
    if not isinstance(model.step(name), Reshape | Transpose):
        return False
    source, steps, places = _moves(model, name)
    shorter = _as_one_move(places, model.type(source).shape, model.type(name).shape)
    if shorter == []:
        return bypass(model, name, source)
    if shorter is None or (_transposes(shorter), len(shorter)) >= (_transposes(steps), len(steps)):
        return False
    put_chain(model, name, shorter, source)
    return True


def _as_one_move(places: Array, before: tuple[int, ...], after: tuple[int, ...]) -> list[Step] | None:
    """A reshape, a transpose and a reshape that take elements from these places, less the needless ones."""
    runs: list[tuple[int, int]] = []  # the length and the stride of each axis of the result
    rest = places
    while len(rest) > 1:
        breaks = np.flatnonzero(rest != np.arange(len(rest)) * rest[1])
        length = int(breaks[0]) if len(breaks) else len(rest)
        runs.insert(0, (length, int(rest[1])))
        rest = rest[::length]
    stored = sorted(runs, key=lambda run: -run[1])
    shape, axes = tuple(length for length, _ in stored), tuple(map(stored.index, runs))
    if math.prod(shape) != len(places) or len(set(axes)) < len(axes):
        return None
    if not np.array_equal(np.arange(len(places)).reshape(shape).transpose(axes).ravel(), places):
        return None
    steps: list[Step] = []
    if len(runs) > 1:
        steps += [Reshape(shape), Transpose(axes)][shape == before :]
        before = tuple(length for length, _ in runs)
    return steps if before == after else [*steps, Reshape(after)]


def _pass_elementwise(model: Model, name: str) -> bool:
    step, moved = model.step(name), source_of(model, name)
    if not is_elementwise(step) or not isinstance(model.step(moved), Reshape | Transpose):
        return False
    source, moves, places = _moves(model, moved)

    def back(values: Array) -> Array:
        return values.ravel()[np.argsort(places)].reshape(model.type(source).shape)

    if (earlier := rearranged(step, model.type(name).shape, back)) is None:
        return False
    put_chain(model, name, [earlier, *moves], source)
    return True


def _pass_pad(model: Model, name: str) -> bool:
    pad, moved = model.step(name), source_of(model, name)
    if not isinstance(pad, Pad) or not isinstance(move := model.step(moved), Reshape | Transpose):
        return False
    source = source_of(model, moved)
    before, after = model.type(source).shape, model.type(moved).shape
    if isinstance(move, Transpose):
        pads = [pad.pads[axis] for axis in np.argsort(move.axes)]
    else:  # only a reshape that adds or drops axes of one element, which are not padded
        long = [(size, pair) for size, pair in zip(after, pad.pads, strict=True) if size > 1 or any(pair)]
        if [size for size, _ in long] != [size for size in before if size > 1]:
            return False
        pads, move = (
            [long.pop(0)[1] if size > 1 else (0, 0) for size in before],
            Reshape(model.type(name).shape),
        )
    put_chain(model, name, [Pad(tuple(pads), pad.value), move], source)
    return True


def _pass_add(model: Model, name: str) -> bool:
    if not isinstance(model.step(name), Add):
        return False
    (a, moves, places), (b, others, other_places) = (_moves(model, one) for one in model.inputs(name))
    if not (moves and others and model.type(a) == model.type(b) and np.array_equal(places, other_places)):
        return False
    put_chain(model, name, moves, model.add(Add(), a, b, name=f"{name}.add"))
    return True


def _is_one_product(model: Model, name: str) -> bool:
    return isinstance(model.step(name), Layer) and math.prod(model.type(name).shape[:-1]) == 1


def _into_columns(model: Model, name: str) -> bool:
    if not _is_one_product(model, name) or (layer := model.step(name)).window:
        return False
    source, moves, places = _moves(model, source_of(model, name))
    if not _transposes(moves):
        return False
    flat = Reshape(model.type(source_of(model, name)).shape)
    put_chain(model, name, [flat, replace(layer, matrix=layer.matrix[:, np.argsort(places)])], source)
    return True


def _into_rows(model: Model, name: str) -> bool:
    if not isinstance(model.step(name), Transpose):
        return False
    source, _, places = _moves(model, name)
    if not (_is_one_product(model, source) and has_one_reader(model, source)):
        return False
    layer = model.step(source)
    layer = replace(layer, matrix=layer.matrix[places], stage=layer.stage.of_rows(places))
    put_chain(model, name, [layer, Reshape(model.type(name).shape)], source_of(model, source))
    return True
