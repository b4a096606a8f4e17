"""Reads the tables out of a graph that `group-columns` has rewritten."""

from dataclasses import dataclass

import numpy as np

from cse_compiler.arrays import Array, number_pairs, number_values, ranks_within
from cse_compiler.ir.network import NO_TABLE, Network


@dataclass(frozen=True)
class Layout:
    """Entry e of table t is the sum over slots s of recipes[recipe_of[t], s, e] × x[columns[t, s]]."""

    columns: Array
    recipes: Array
    recipe_of: Array
    codes: Array  # [table, row]: the entry that the row adds
    scales: Array | None
    used: int  # entries of the fullest table


def layout_of(network: Network, entries: int) -> Layout | None:
    """None if the graph is not grouped into tables of at most `entries` sums."""
    network, scales = network.without_row_scales()
    first, columns = network.first_row_term, network.columns
    if network.tables is None or np.any(network.tables[first:] == NO_TABLE) or len(network.layers) > 1:
        return None
    sources, weights = network.sources[first:], network.weights[first:]
    rows = network.owners[first:] - network.shared
    numbers, table = number_values(network.tables[first:])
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
    held = network.terms_of(sums)
    symbol = np.concatenate([alone, np.repeat(summed, network.lengths[sums])])
    column = np.concatenate([key_source[alone], network.sources[held]])
    weight = np.concatenate([key_weight[alone], network.weights[held]])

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

    codes = np.zeros((len(numbers), network.rows), np.uint8)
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
    return Layout(
        slot_columns, recipes[np.unique(recipe_of, return_index=True)[1]], recipe_of, codes, scales, int(used)
    )
