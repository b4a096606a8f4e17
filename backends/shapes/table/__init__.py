"""Shared sums of column groups, held in vector registers and fetched for many rows by one permute."""

from cse_compiler.backends.shapes.base import Backend, dense_refusal
from cse_compiler.backends.shapes.table.cost import compiles_quickly, cycles
from cse_compiler.backends.shapes.table.emitter import emit, emit_codes
from cse_compiler.backends.shapes.table.grouping import implied_passes, keeps, passes

TABLE = Backend(
    "table",
    passes,
    emit,
    cycles,
    refusal=lambda extent, final: dense_refusal("table", extent.rows * extent.used_columns),
    compiles_quickly=compiles_quickly,
    keeps=keeps,
    implied_passes=implied_passes,
    emit_codes=emit_codes,
)
