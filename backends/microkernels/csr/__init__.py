"""Compressed sparse rows: the paper's yardstick, and the best code for a matrix with almost nothing in it."""

from cse_compiler.backends.microkernels.base import Backend

BACKEND = Backend("csr", takes_scales=False)
