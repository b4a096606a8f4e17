"""Emits the code that fills one table, at one addition and one store for each word."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.codegen.words import pinned
from cse_compiler.backends.microkernels.table.scalar.layout import WORDS_AT_ONCE, ScalarTableLayout


def build_table(layout: ScalarTableLayout, inputs: list[Value], table: Pointer) -> Pointer:
    """A few words of the first run stay in registers, and become those of each other run in turn.

    Returns the end of the table.
    """
    levels, inner = tuple(map(int, layout.digits.levels)), layout.inner_width
    if layout.paired:  # an outer column goes into both halves of a word
        inputs = [x.to(np.uint32) for x in inputs]
        inputs[inner:] = [pinned(x + (x << 16)) for x in inputs[inner:]]

    @cache
    def change(column: int, gap: int) -> Value:
        return inputs[column] * gap

    @cache
    def entry(number: int) -> Value:
        if number == 0:
            return inputs[0].coerce(layout.bias)
        column = next(at for at in range(inner) if number % len(levels) ** (at + 1))
        place: int = len(levels) ** column
        digit = number // place % len(levels)
        return entry(number - place) + change(column, levels[digit] - levels[digit - 1])

    def word(number: int) -> Value:
        if not layout.paired or 2 * number + 1 == len(levels) ** inner:
            return entry(2 * number)
        return entry(2 * number) + (entry(2 * number + 1) << 16)

    table, length = table.view(inputs[0].dtype), layout.run // (1 + layout.paired)
    at, reach = 0, layout.core.store_reach // table.dtype.itemsize
    for first in range(0, length, WORDS_AT_ONCE):
        words = [pinned(word(number)) for number in range(first, min(length, first + WORDS_AT_ONCE))]
        for run, column, gap in _gray_walk(levels, layout.width - inner):
            if gap:
                step = change(inner + column, abs(gap))
                words = [pinned(old + step if gap > 0 else old - step) for old in words]
            start = run * length + first
            if not at <= start <= at + reach - len(words):
                table, at = pinned(table + (start - at)), start
            for place, value in enumerate(words):
                table[start - at + place] = value
    return pinned(table + (layout.table_bytes // table.dtype.itemsize - at)).view(np.uint8)


def _gray_walk(levels: tuple[int, ...], columns: int) -> Iterator[tuple[int, int, int]]:
    """Every number of so many digits, the one digit that differs from the last, and its change of level."""
    digits, directions, number = [0] * columns, [1] * columns, 0
    yield 0, 0, 0
    for _ in range(len(levels) ** columns - 1):
        column = 0
        while not 0 <= digits[column] + directions[column] < len(levels):
            directions[column] *= -1
            column += 1
        before = levels[digits[column]]
        digits[column] += directions[column]
        number += directions[column] * len(levels) ** column
        yield number, column, levels[digits[column]] - before
