"""Multiply-adds over every entry, or every entry of a few diagonals: where CSE cannot help."""

from cse_compiler.backends.microkernels.base import Backend, dense_refusal

BACKEND = Backend("dense", lambda extent, final: dense_refusal("dense", extent.rows * extent.columns))
