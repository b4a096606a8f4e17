"""Plain vector multiply-adds over every entry, for matrices that CSE cannot help."""

from cse_compiler.backends.shapes.base import Backend, dense_refusal, shares_nothing
from cse_compiler.backends.shapes.dense.cost import cycles
from cse_compiler.backends.shapes.dense.emitter import emit

DENSE = Backend(
    "dense",
    passes=lambda profile, job: "flatten{keep-scales=true}",
    emit=emit,
    cycles=cycles,
    refusal=lambda extent, final: dense_refusal("dense", extent.rows * extent.columns),
    keeps=shares_nothing,
)
