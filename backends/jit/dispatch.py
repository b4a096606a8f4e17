"""Emits the code that follows a kernel's routes, and cuts each stretch of a batch into tasks for threads."""

from enum import IntEnum
from typing import Any

import numpy as np

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.jit.batches import Strided, run_batch
from cse_compiler.backends.jit.descriptor import PART_WORDS, Field, PartField, RouteField, Side, side_of

_WORD = np.dtype(np.int64)


class Stretch(IntEnum):
    """The vectors that one route takes, as its tasks see them."""

    ROUTE = 0
    FIRST = 1
    END = 2
    SHARE = 3
    SCRATCH = 4
    X = 5  # the data, the entry stride and the vector stride
    Y = 8


STRETCH_WORDS = Stretch.Y + 3


def dispatch(
    code: Function,
    descriptor: Pointer,
    stretch: Pointer,
    x: Strided,
    y: Strided,
    batch: Value,
    scratch: Value,
) -> None:
    task = _task(code.raw.module)
    stretch[Stretch.SCRATCH] = scratch
    for at, operand in (Stretch.X, x), (Stretch.Y, y):
        for offset, word in enumerate((operand.data.address(), operand.entry_stride, operand.vector_stride)):
            stretch[at + offset] = word
    left = code.variable(batch)
    with code.until_zero(left):
        number = code.variable(left.value)
        with code.when(left.value >= descriptor[Field.LISTED]):
            number.value = descriptor[Field.LISTED] + _divided(left.value, descriptor[Field.PERIOD])[1]
        route = code.pointer_at(descriptor[Field.ROUTES], _WORD) + number.value * len(RouteField)
        count = left.value - route[RouteField.LEAVES]
        share, tasks = code.variable(count), code.variable(route[RouteField.PART_COUNT])
        with code.when(
            route[RouteField.MOST_SHARES].differs(1) & (count >= route[RouteField.LEAST_SHARE] * 2)
        ):
            shares = _divided(count, route[RouteField.LEAST_SHARE])[0].at_most(route[RouteField.MOST_SHARES])
            share.value = _covering(count, shares * route[RouteField.WIDTH]) * route[RouteField.WIDTH]
            tasks.value *= _covering(count, share.value)
        stretch[Stretch.ROUTE], stretch[Stretch.SHARE] = route.address(), share.value
        stretch[Stretch.FIRST], stretch[Stretch.END] = batch - left.value, batch - route[RouteField.LEAVES]
        with code.when(tasks.value.equals(1)):
            code.call(task, stretch, 0)
        with code.when(tasks.value.differs(1)):
            code.call_address(descriptor[Field.TEAM], code.pointer(task), stretch, tasks.value)
        left.value = route[RouteField.LEAVES]


def _task(module: Any) -> Any:
    """task(stretch, number) runs one part of the rows on one share of the vectors."""
    code = Function(module, "task", "pi", _WORD)
    code.raw.linkage = "internal"
    stretch, number = code.pointer_argument(0, _WORD), code.index_argument(1)
    route = code.pointer_at(stretch[Stretch.ROUTE], _WORD)
    share, which = code.variable(number), code.variable(number)
    with code.when(number.differs(0)):  # a short call should not wait for a division
        share.value, which.value = _divided(number, route[RouteField.PART_COUNT])
    part = code.pointer_at(route[RouteField.PARTS], _WORD) + which.value * PART_WORDS
    first = stretch[Stretch.FIRST] + share.value * stretch[Stretch.SHARE]
    operands = []
    for at, entry in (Stretch.X, code.index(0)), (Stretch.Y, part[PartField.FIRST_ROW]):
        side = side_of(part + PartField.SIDES, at == Stretch.Y)
        by_entry, by_vector = stretch[at + 1], stretch[at + 2]
        data = code.pointer_at(stretch[at]) + (entry * by_entry + first * by_vector) * side[Side.ITEM_BYTES]
        operands.append(Strided(side, data, by_entry, by_vector))
    scratch = (
        stretch[Stretch.SCRATCH] + part[PartField.SCRATCH_AT] + share.value * part[PartField.SHARE_BYTES]
    )
    count = (stretch[Stretch.END] - first).at_most(stretch[Stretch.SHARE])
    run_batch(code, part, operands[0], operands[1], count, code.pointer_at(scratch))
    return code.finish()


def _divided(number: Value, by: Value) -> tuple[Value, Value]:
    quotient = number.like(number.builder.udiv(number.raw, by.raw))
    return quotient, number - quotient * by


def _covering(number: Value, by: Value) -> Value:
    return _divided(number + by - 1, by)[0]
