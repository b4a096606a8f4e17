"""A loop over compressed arrays that computes each shared sum once and then gathers the rows.

With a batch, lanes run across it, so every adder of the graph is one vector addition.
"""

from cse_compiler.backends.shapes.base import Backend
from cse_compiler.backends.shapes.loop.cost import cycles
from cse_compiler.backends.shapes.loop.emitter import emit
from cse_compiler.backends.shapes.loop.tuning import passes

LOOP = Backend("loop", passes, emit, cycles)
