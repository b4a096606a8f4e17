"""Moves transposes and reshapes towards the output until they cancel, or join a matrix."""

import math
from dataclasses import replace

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model.chains import through
from cse_compiler.model.graph import Model
from cse_compiler.model.steps import Layer, Pad, Reshape, Step, Transpose
from cse_compiler.passes.model.base import apply_rules, chain_to, has_one_reader, put_chain, source_of
from cse_compiler.passes.model.fold_constants import bypass


def fold_layouts(model: Model) -> None:
    apply_rules(model, _shorten, _pass_elementwise, _pass_pad, _into_columns, _into_rows)


def _moves(model: Model, name: str) -> tuple[str, list[Step], Array]:
    """The moves that end in `name`: their source, their steps, and each element's place in that source."""
    source, steps = chain_to(model, name, lambda one: model.step(one).only_moves)
    shape = model.type(source).shape
    return source, steps, through(steps, np.arange(math.prod(shape)).reshape(1, *shape)).ravel()


def _copies(steps: list[Step]) -> int:
    return sum(not step.is_view for step in steps)


def _shorten(model: Model, name: str) -> bool:
    if not model.step(name).only_moves:
        return False
    source, steps, places = _moves(model, name)
    shorter = _as_one_move(places, model.type(source).shape, model.type(name).shape)
    if shorter == []:
        return bypass(model, name, source)
    if shorter is None or (_copies(shorter), len(shorter)) >= (_copies(steps), len(steps)):
        return False
    put_chain(model, name, shorter, source)
    return True


def _as_one_move(places: Array, before: tuple[int, ...], after: tuple[int, ...]) -> list[Step] | None:
    """A reshape, a transpose and a reshape that take elements from these places, less the needless ones.

    The places 0 3 1 4 2 5 begin with a run of 2 at a stride of 3, which is the last axis. The first of each
    run leaves 0 1 2: an axis of 3 at a stride of 1. Sorted by stride, the source is (2, 3), transposed.
    """
    if places[0]:  # no transpose moves the first element
        return None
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
    """If all its inputs were moved alike, the step runs first, and its result is moved."""
    step = model.step(name)
    if not step.is_elementwise or not all(model.step(one).only_moves for one in model.inputs(name)):
        return False
    if any(model.type(one).shape != model.type(name).shape for one in model.inputs(name)):
        return False
    sources, (moves, *_), (places, *others) = zip(
        *(_moves(model, one) for one in model.inputs(name)), strict=True
    )
    shape, *shapes = {model.type(source).shape for source in sources}
    if shapes or not all(np.array_equal(places, other) for other in others):
        return False
    earlier = step.rearranged(
        model.type(name).shape, lambda values: values.ravel()[np.argsort(places)].reshape(shape)
    )
    if earlier is None:
        return False
    put_chain(model, name, [earlier, *moves], *sources)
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


def _is_one_product(model: Model, name: str) -> bool:
    return isinstance(model.step(name), Layer) and math.prod(model.type(name).shape[:-1]) == 1


def _into_columns(model: Model, name: str) -> bool:
    if not _is_one_product(model, name) or (layer := model.step(name)).window:
        return False
    source, moves, places = _moves(model, source_of(model, name))
    if not _copies(moves):
        return False
    flat = Reshape(model.type(source_of(model, name)).shape)
    put_chain(model, name, [flat, replace(layer, matrix=layer.matrix[:, np.argsort(places)])], source)
    return True


def _into_rows(model: Model, name: str) -> bool:
    if not model.step(name).only_moves or model.step(name).is_view:
        return False
    source, _, places = _moves(model, name)
    if not (_is_one_product(model, source) and has_one_reader(model, source)):
        return False
    layer = model.step(source)
    layer = replace(layer, matrix=layer.matrix[places], stage=layer.stage.of_rows(places))
    put_chain(model, name, [layer, Reshape(model.type(name).shape)], source_of(model, source))
    return True
