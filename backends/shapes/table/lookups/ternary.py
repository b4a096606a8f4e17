"""`table` for ternary weights and 8-bit x on AVX-512 VBMI: four columns a table, and 64 rows a fetch.

vpermi2b picks from 128 bytes, so an entry is fetched as two digits, 32·high + low. Entry
a + 3b + 9c + 32d holds the sum for the digits a to d, where 1 stands for +1 and 2 for −1.
"""

from dataclasses import replace

import numpy as np
from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.codegen.values import Value
from cse_compiler.backends.shapes.table.emitter import TableEmitter
from cse_compiler.backends.shapes.table.tables import TableSet
from cse_compiler.backends.shapes.table.lookups.base import Lookup

_STRIDES = np.array([1, 3, 9, 32])
_LOW_BIAS = 96  # six low digits add up to 186; less this, they fit a signed byte


class TernaryEmitter(TableEmitter):
    def __init__(self, program: Program, table_set: TableSet, lookup: Lookup) -> None:
        width = table_set.columns.shape[1]
        entries = (table_set.recipes.astype(np.int64) % 3 * _STRIDES[:width, None]).sum(axis=1)
        at = table_set.recipe_of[:, None], table_set.codes
        self.row_sums = table_set.recipes.sum(axis=1).astype(np.int8)[at].sum(axis=0, dtype=np.int64)
        recipe = np.array([0, 1, -1])[np.arange(32) // _STRIDES[:, None] % 3]
        recipe[3] = 1  # read only for the bound on an entry
        uniform = replace(
            table_set,
            columns=np.pad(table_set.columns, ((0, 0), (0, 4 - width))),
            recipes=recipe[None],
            codes=entries.astype(np.uint8)[at],
        )
        # Unsigned inputs would double an entry's range, so 128 comes off them, and back into the totals.
        super().__init__(program, uniform, lookup, centre=128 * (program.job.x_dtype.kind == "u"))

    def _first_totals(self, row: Value) -> Value:
        sweeps = -(-self.tables // self.at_once)
        totals = np.pad(self.centre * self.row_sums + _LOW_BIAS * sweeps, (0, self.padded_rows - self.rows))
        return self.code.constants(totals.astype(self.code.dtype)).load(row, self.lookup.lanes)

    def _build_in_registers(self, count: int) -> list[list[Value]]:
        factors = [self.recipes.load(32 * slot, 32) for slot in range(3)]
        tables = []
        for number in range(count):
            *inputs, last = (self._input(self.columns.value[4 * number + slot], 32) for slot in range(4))
            middle = self._entries(inputs, factors)
            thirds = [middle, middle + last, middle - last]
            low = [half & 31 for half in _low_bytes(thirds)]
            low = [half - _LOW_BIAS for half in low] if number == 0 else low
            tables.append(low + _low_bytes([third >> 5 for third in thirds]))
        return tables


def _low_bytes(thirds: list[Value]) -> list[Value]:
    first, second, third = (part.view(np.int8) for part in thirds)
    return [first.shuffle(range(0, 128, 2), second), third.shuffle([*range(0, 64, 2)] * 2)]
