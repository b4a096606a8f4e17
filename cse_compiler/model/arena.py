"""Places every tensor, and each step's own scratch, in one block of memory."""

from collections.abc import Mapping
from dataclasses import dataclass

from cse_compiler.base.arrays import round_up
from cse_compiler.model.homes import Homes
from cse_compiler.model.tensors import TensorGraph


@dataclass
class Allocation:
    name: str
    size: int
    first: int  # the steps during which it lives
    last: int
    offset: int = 0


@dataclass(frozen=True)
class Arena:
    """Offsets are in bytes."""

    homes: Homes
    tensors: dict[str, int]  # for each home in the arena
    scratch: dict[str, int]  # for each step that asked for some
    size: int
    tensor_blocks: list[Allocation]
    scratch_blocks: list[Allocation]


def plan_arena(model: TensorGraph, scratch: Mapping[str, int], alignment: int = 8, samples: int = 1) -> Arena:
    """For steps that run in `model.order()`."""
    order, homes = model.order(), Homes(model, samples)
    tensors: dict[str, Allocation] = {}
    for time, name in enumerate(order):
        for home in filter(homes.is_in_arena, (homes[one] for one in (name, *model.inputs(name)))):
            size = round_up(samples * model.type(home).nbytes, alignment)
            tensors.setdefault(home, Allocation(home, size, time, time)).last = time
    own = [
        Allocation(name, round_up(scratch[name], alignment), time, time)
        for time, name in enumerate(order)
        if scratch.get(name)
    ]
    blocks = [*tensors.values(), *own]
    orders = [sorted(blocks, key=lambda block: -block.size), sorted(blocks, key=lambda block: block.first)]
    size = _place(min(orders, key=_place))
    offsets = {name: block.offset for name, block in tensors.items()}
    return Arena(homes, offsets, {block.name: block.offset for block in own}, size, [*tensors.values()], own)


def _place(blocks: list[Allocation]) -> int:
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
