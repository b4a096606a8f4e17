"""A lower bound on the bytes of `unrolled`, which is slow to search and to build for a big matrix."""

import zlib

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.base.arrays import narrowest


def least_flash(profile: Profile, job: Job) -> int:
    if profile.final and profile.sum_list.shared:  # no loop takes over any of its columns
        return 3 * profile.sum_list.adders // 2  # an instruction has 2 bytes or more; LLVM may merge a few
    # Sharing or a loop may yet shorten it. Code that spells T out is far longer than T deflated.
    parts = np.diff(profile.flat.sources), np.sign(profile.flat.weights).astype(np.int8)
    return sum(len(zlib.compress(narrowest(part).tobytes(), 1)) for part in parts) // 4
