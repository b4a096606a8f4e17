"""Places every tensor, and each step's own scratch, in one block of memory."""

from collections.abc import Mapping
from dataclasses import dataclass

from cse_compiler.base.arrays import round_up
from cse_compiler.model.steps import Constant
from cse_compiler.model.tensors import TensorGraph


@dataclass(frozen=True)
class Arena:
    """Offsets are in bytes. The caller owns x and y, and constants lie elsewhere, so these have none."""

    homes: dict[str, str]  # whose bytes each tensor uses: its own, or across views another's
    tensors: dict[str, int]  # for each home in the arena
    scratch: dict[str, int]  # for each step that asked for some
    size: int


@dataclass
class _Block:
    name: str
    size: int
    first: int  # the steps during which it lives
    last: int
    offset: int = 0


def plan_arena(
    model: TensorGraph, scratch: Mapping[str, int], alignment: int = 8, slack: int = 0, samples: int = 1
) -> Arena:
    """For steps that run in `model.order()`. `slack` bytes follow each tensor, for stores that overshoot.

    A view moves nothing, unless it is the output and its home is the input or a constant.
    """
    order, homes = model.order(), _homes(model)
    tensors: dict[str, _Block] = {}
    for time, name in enumerate(order):
        home, kind = homes[name], model.type(name)
        if home == name and name not in (model.input, model.output) and not _is_constant(model, name):
            size = round_up(samples * kind.size * kind.dtype.itemsize + slack, alignment)
            tensors[name] = _Block(name, size, time, time)
        for source in model.inputs(name):
            if homes[source] in tensors:
                tensors[homes[source]].last = time
    own = [
        _Block(name, round_up(scratch[name], alignment), time, time)
        for time, name in enumerate(order)
        if scratch.get(name)
    ]
    blocks = [*tensors.values(), *own]
    orders = [sorted(blocks, key=lambda block: -block.size), sorted(blocks, key=lambda block: block.first)]
    size = _place(min(orders, key=_place))
    offsets = {name: block.offset for name, block in tensors.items()}
    return Arena(homes, offsets, {block.name: block.offset for block in own}, size)


def _is_constant(model: TensorGraph, name: str) -> bool:
    return isinstance(model.step(name), Constant)


def _homes(model: TensorGraph) -> dict[str, str]:
    homes: dict[str, str] = {}
    for name in model.order():
        homes[name] = homes[model.inputs(name)[0]] if model.step(name).is_view else name
    last = homes[model.output]
    if last == model.input or _is_constant(model, last):
        return {**homes, model.output: model.output}
    return {name: model.output if home == last else home for name, home in homes.items()}


def _place(blocks: list[_Block]) -> int:
    """Give each block in turn the lowest place that is free while it lives. Returns the size of all."""
    for number, block in enumerate(blocks):
        block.offset = 0
        rivals = [
            other for other in blocks[:number] if other.first <= block.last and block.first <= other.last
        ]
        for other in sorted(rivals, key=lambda other: other.offset):
            if block.offset + block.size <= other.offset:
                break
            block.offset = max(block.offset, other.offset + other.size)
    return max((block.offset + block.size for block in blocks), default=0)
