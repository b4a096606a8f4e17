"""The sums of each few columns go into a lookup table, and each row fetches one entry from each table."""

from cse_compiler.backends.microkernels.base import Backend, dense_refusal

BACKEND = Backend("table", lambda extent, final: dense_refusal("table", extent.rows * extent.used_columns))
