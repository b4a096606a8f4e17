"""A lower bound on the bytes of a graph that is yet to be searched, so that no search runs in vain."""

import zlib

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.base.arrays import narrowest


def least_code_after_search(profile: Profile, job: Job) -> int:
    """However many sums it shares, code that spells T out is far longer than T deflated."""
    if not job.counts_bytes:
        return 0
    parts = np.diff(profile.sum_list.sources), np.sign(profile.sum_list.weights).astype(np.int8)
    return sum(len(zlib.compress(narrowest(part).tobytes(), 1)) for part in parts) // 4
