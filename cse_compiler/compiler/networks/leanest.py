"""The choices for a network's layers that take the least flash, or the least RAM.

`selectors` has each layer's, and `live` the bytes of the tensors that lie beside its scratch in the arena.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from operator import attrgetter

from cse_compiler.compiler.budget import Budget
from cse_compiler.compiler.choice import Choice
from cse_compiler.compiler.selector import Fits, Selector

Chosen = Mapping[str, Choice]

_NEAR_TIE = 16  # bytes by which alignment and the size of the arena can change the code around a layer
_MOST_TIES = 6  # each takes a build of the whole network


def least_flash(selectors: Mapping[str, Selector], limits: Mapping[str, Fits]) -> Iterator[Chosen]:
    """Each layer's smallest; and then other choices that may make the whole smaller.

    Layers with the same code have one copy of it. So do all that call a helper, such as the multiplication
    of a core that has none: a layer's second smallest may then be the better choice.
    """
    chosen = {}
    for layer, own in selectors.items():
        found = own.smallest(attrgetter("flash"), limits[layer]) or own.smallest(attrgetter("ram"))
        assert found is not None
        chosen[layer] = found
    yield chosen
    helpers = max((_helpers(one) for own in selectors.values() for one in own.choices if one.size), default=0)
    built, with_helpers = [], {}
    for layer, own in selectors.items():
        own.build_all(Budget(flash=chosen[layer].bound.flash + helpers + _NEAR_TIE).holds)
        fitting = [one for one in own.choices if one.size and limits[layer](one.size)] or [chosen[layer]]
        with_helpers[layer] = min(fitting, key=lambda one: one.bound.flash - _helpers(one))
        built += [(layer, one) for one in fitting]
    shared = min(chosen, with_helpers, key=_flash_when_shared)
    for text, users in Counter(_text(one) for _, one in built).items():
        if users > 1:
            moved = shared | {layer: one for layer, one in built if _text(one) == text}
            shared = min(shared, moved, key=_flash_when_shared)
    if shared != chosen:
        yield shared
    yield from _near_ties(shared, built)


def _near_ties(chosen: Chosen, built: list[tuple[str, Choice]]) -> list[Chosen]:
    """Each has other code in one layer, and about the same size. Only a build tells which is smallest."""
    own = {(layer, _text(one)) for layer, one in chosen.items()}
    others = {(layer, _text(one)): {**chosen, layer: one} for layer, one in built}
    most = _flash_when_shared(chosen) + _NEAR_TIE
    ties = [one for key, one in others.items() if key not in own and _flash_when_shared(one) <= most]
    return [*sorted(ties, key=_flash_when_shared)[:_MOST_TIES]]


def least_ram(selectors: Mapping[str, Selector], live: Mapping[str, int]) -> dict[str, Fits]:
    """The limits on each layer's scratch and stack whose sum is least, and that every layer can meet."""

    def arena(stack: int) -> float:
        """The least, if no layer may take more stack than this."""
        scratch = {
            layer: min((size.scratch for size in own if size.stack <= stack), default=math.inf)
            for layer, own in sizes.items()
        }
        return max((live[layer] + scratch[layer] for layer in sizes), default=0)

    while True:
        sizes = {layer: {one.bound for one in own.choices} for layer, own in selectors.items()}
        stacks = {0} | {size.stack for own in sizes.values() for size in own}
        stack = min(stacks, key=lambda one: one + arena(one))
        limits = {layer: within(arena(stack) - live[layer], stack) for layer in selectors}
        # Sizes that are not built yet are lower bounds, so a layer may turn out to need more.
        if all(own.fastest_that(limits[layer]) for layer, own in selectors.items()):
            return limits


def within(scratch: float = math.inf, stack: float = math.inf, ram: float = math.inf) -> Fits:
    return lambda size: size.scratch <= scratch and size.stack <= stack and size.ram <= ram


def _text(choice: Choice) -> str:
    return str(choice.built._routine.definitions)


def _helpers(choice: Choice) -> int:
    return int(choice.built._object.helper_bytes)


def _flash_when_shared(chosen: Chosen) -> int:
    code = {_text(one): one.built._object.nbytes - _helpers(one) for one in chosen.values()}
    constants = sum(len(one.built._routine.data) for one in chosen.values())
    return int(sum(code.values()) + max(map(_helpers, chosen.values()), default=0) + constants)
