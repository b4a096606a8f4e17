"""A loop over compressed arrays that computes each shared sum once and then gathers the rows."""

from cse_compiler.backends.microkernels.base import Backend

BACKEND = Backend("loop")
