"""The ways to cut a matrix into blocks of rows and spans of columns."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from cse_compiler.backends.microkernels.dense.packed.method import Plain
from cse_compiler.base.arrays import round_up


@dataclass(frozen=True)
class Block:
    """`count` times, `rows` rows advance together: `trips` times by `span` columns, and then by `rest`."""

    first_row: int
    count: int
    rows: int
    trips: int
    span: int
    rest: int


@dataclass(frozen=True)
class PackedLayout:
    method: Plain
    blocks: list[Block]
    calls_stage: bool


def layouts_of(rows: int, columns: int, method: Plain) -> Iterator[PackedLayout]:
    for height, span, calls_stage in itertools.product(
        sorted({method.rows, min(method.rows, 4), 1}),
        (4, 8, 16, 32) if method.core.is_thumb1 else (4, 8, 16, 32, 64),
        (False, True) if method.core.multiplies else (True,),
    ):
        yield PackedLayout(method, _blocks(rows, columns, method, height, span), calls_stage)


def _blocks(all_rows: int, columns: int, method: Plain, most_rows: int, least_span: int) -> list[Block]:
    whole, left = divmod(all_rows, most_rows)
    blocks = []
    for first, count, rows in (0, whole, most_rows), (all_rows - left, 1, left):
        if count and rows:
            steps_to_whole_loads = method.slots_a_load // math.gcd(method.slots_a_load, rows)
            span = round_up(least_span, method.depth * steps_to_whole_loads)
            trips = columns // span if columns >= 2 * span else 0
            blocks.append(Block(first, count, rows, trips, span, columns - trips * span))
    return blocks
