"""Reads the tables out of a graph that `group-columns` has rewritten."""

from dataclasses import dataclass

import numpy as np

from cse_compiler.base.arrays import Array, number_pairs, number_values, ranks_within
from cse_compiler.ir.sum_list import NO_TABLE, SumList
from cse_compiler.ir.table_matrix import TableMatrix


@dataclass(frozen=True)
class TableSet:
    """Entry e of table t is the sum over slots s of recipes[recipe_of[t], s, e] × x[columns[t, s]].

    An entry's number has one digit for each slot: 0 leaves the column out, and the others pick its weight.
    For the rows x4 - x5 and -x5, with the weights −1 and 1 in both slots:

        entry      0   1   2   3   4   5   6   7   8
        slot 0     0  -1   1   0  -1   1   0  -1   1     x4
        slot 1     0   0   0  -1  -1  -1   1   1   1     x5

    The two lines are the table's recipe, and the rows have the codes 2 + 3 = 5 and 3.
    """

    columns: Array
    recipes: Array
    recipe_of: Array
    codes: Array  # [table, row]: the entry that the row adds
    used: int  # entries of the fullest table


def tables_of_matrix(tables: TableMatrix, entries: int) -> TableSet:
    """For plain tables. They share one recipe, in which the digit 0 must stand for zero."""
    levels, width = tables.digits.levels, tables.width
    letters = np.array([0, *(level for level in levels if level)])
    strides = len(letters) ** np.arange(width)
    codes = tables.renumbered((tables.entry_digits + len(letters) - len(levels)) @ strides)[0].T.copy()
    if short := tables.columns % width:
        codes[-1] %= int(strides[short])
    recipe = letters[np.arange(entries) // strides[:, None] % len(letters)]
    columns = np.pad(np.arange(tables.columns), (0, -tables.columns % width)).reshape(-1, width)
    return TableSet(columns, recipe[None], np.zeros(tables.tables, np.int64), codes, len(letters) ** width)


def tables_of(sum_list: SumList, entries: int) -> TableSet | None:
    """None if the graph is not grouped into tables of at most `entries` sums."""
    first, columns = sum_list.first_row_term, sum_list.columns
    if sum_list.tables is None or np.any(sum_list.tables[first:] == NO_TABLE) or len(sum_list.layers) > 1:
        return None
    sources, weights = sum_list.sources[first:], sum_list.weights[first:]
    rows = sum_list.owners[first:] - sum_list.shared
    numbers, table = number_values(sum_list.tables[first:])
    if not len(numbers) or np.any((sources >= columns) & (weights != 1)):
        return None

    # A symbol is what a row can read from a table: a product, or a shared sum of products.
    key_source, key_weight, key = number_pairs(sources, weights)
    symbol_table = np.zeros(len(key_source), np.int64)
    symbol_table[key] = table
    if np.any(symbol_table[key] != table):
        return None
    alone, summed = np.flatnonzero(key_source < columns), np.flatnonzero(key_source >= columns)
    sums = key_source[summed] - columns
    held = sum_list.terms_of(sums)
    symbol = np.concatenate([alone, np.repeat(summed, sum_list.lengths[sums])])
    column = np.concatenate([key_source[alone], sum_list.sources[held]])
    weight = np.concatenate([key_weight[alone], sum_list.weights[held]])

    slot_table, slot_column, slot = number_pairs(symbol_table[symbol], column)
    if len(number_pairs(symbol, slot)[0]) < len(symbol):
        return None
    position = ranks_within(slot_table)
    width = int(position.max()) + 1
    alphabet, letter = number_values(weight)
    own_slot, own_letters, own_letter = number_pairs(slot, weight)
    own_size = np.exp(np.bincount(slot_table, np.log(np.bincount(own_slot) + 1)).max())
    # One recipe for all tables can stay in registers. That is worth it unless it makes the tables bigger.
    one_recipe = (len(alphabet) + 1) ** width <= min(entries, 1 << (round(own_size) - 1).bit_length())
    if one_recipe:
        letter_slot, letters = (
            np.repeat(np.arange(len(position)), len(alphabet)),
            np.tile(alphabet, len(position)),
        )
        digit = letter + 1
    else:
        letter_slot, letters = own_slot, own_letters
        digit = ranks_within(letter_slot)[own_letter] + 1
    radix = np.ones((len(numbers), width), np.int64)
    radix[slot_table, position] += np.bincount(letter_slot)
    if (used := radix.prod(axis=1, dtype=np.float64).max()) > entries:
        return None
    stride = np.cumprod(radix, axis=1) // radix

    codes = np.zeros((len(numbers), sum_list.rows), np.uint8)
    codes[table, rows] = np.bincount(symbol, digit * stride[slot_table, position][slot])[key]
    if np.count_nonzero(codes) < len(rows):
        return None
    values = np.zeros((*radix.shape, entries), weights.dtype)
    values[slot_table[letter_slot], position[letter_slot], ranks_within(letter_slot) + 1] = letters
    digits = np.arange(entries) // stride[..., None] % radix[..., None]
    recipes = np.take_along_axis(values, digits, axis=2)
    if one_recipe:
        recipes[:] = recipes[slot_table[np.argmax(position)]]
    distinct: dict[bytes, int] = {}
    recipe_of = np.array([distinct.setdefault(recipe.tobytes(), len(distinct)) for recipe in recipes])
    slot_columns = np.zeros(radix.shape, np.int64)
    slot_columns[slot_table, position] = slot_column
    return TableSet(
        slot_columns, recipes[np.unique(recipe_of, return_index=True)[1]], recipe_of, codes, int(used)
    )
