"""`unrolled` for a network's layers on small cores: the graph runs on two pixels, in the halves of a word.

Plain additions do for both halves, as long as each half's sum fits in 16 bits.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel, frontier
from cse_compiler.backends.microkernels.strips.estimate import strip_candidates
from cse_compiler.backends.microkernels.strips.method import takes_strips
from cse_compiler.backends.microkernels.unrolled.chains import has_only_chains
from cse_compiler.backends.microkernels.unrolled.strip.method import GraphMethod
from cse_compiler.backends.profile import Profile
from cse_compiler.base.arrays import signed_digit_counts

_FEW_ADDITIONS, _MOST_ADDITIONS = 1000, 200_000
_ADDITIONS_AN_ENTRY = 2  # beyond that, multiplying is surely quicker
# The shares of the cycles and of the bytes that `chain-columns` leaves, with a near reach and with a far one.
_LEFT_BY_SEARCH = (0.85, 0.85), (0.8, 0.95)


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    if not (takes_strips(job, least_vectors=2) and _is_worth_writing(profile, job)):
        return
    if not (method := profile.remembered(GraphMethod, partial(GraphMethod.of, profile.sum_list, job))):
        return
    found = frontier(strip_candidates(profile, job, method), job)
    yield from found
    if job.may_search and profile.repeats >= 2:
        for reach, (cycles, nbytes) in zip(method.reaches, _LEFT_BY_SEARCH, strict=False):
            passes = f"chain-columns{{rows={method.block_rows},reach={reach}}}"
            for one in found:
                yield replace(
                    one, passes=passes, cycles=one.cycles * cycles, constants=0, code=one.flash * nbytes
                )


def _is_worth_writing(profile: Profile, job: Job) -> bool:
    if not 0 < profile.terms <= _MOST_ADDITIONS or not has_only_chains(profile.sum_list):
        return False
    sizes = np.abs(profile.sum_list.weights).astype(np.int64)
    additions = int(signed_digit_counts(sizes).sum())
    most = _MOST_ADDITIONS
    if job.target.has_multiplier:
        most = min(most, int(_ADDITIONS_AN_ENTRY * profile.rows * profile.columns) + _FEW_ADDITIONS)
    return sizes.max() < 2**15 and additions <= most


UNROLLED_STRIP = Microkernel(
    "unrolled/strip",
    "straight-line additions on two pixels of a strip, in the halves of a register",
    _candidates,
    runs_whole_layers=True,
    most_network_terms=110_000,
)
