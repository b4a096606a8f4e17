"""The graph as straight-line code."""

from cse_compiler.backends.shapes.base import Backend
from cse_compiler.backends.shapes.unrolled.cost import compiles_quickly, cycles
from cse_compiler.backends.shapes.unrolled.emitter import emit
from cse_compiler.backends.shapes.unrolled.least_flash import least_flash
from cse_compiler.backends.shapes.unrolled.tuning import passes, refusal

UNROLLED = Backend("unrolled", passes, emit, cycles, refusal, compiles_quickly, least_flash=least_flash)
