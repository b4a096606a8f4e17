"""A loop over compressed arrays that computes each shared sum once and then gathers the rows.

With a batch, lanes run across it, so every adder of the graph is one vector addition.
"""

from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.base import Backend
from cse_compiler.backends.shapes.loop.cost import cycles, faster_in_bytes
from cse_compiler.backends.shapes.loop.emitter import emit
from cse_compiler.backends.shapes.loop.tuning import passes


def _passes(profile: Profile, job: Job) -> str:
    return "none" if faster_in_bytes(profile, job) else passes(profile, job)


LOOP = Backend("loop", _passes, emit, cycles)
