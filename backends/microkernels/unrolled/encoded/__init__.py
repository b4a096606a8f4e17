"""`unrolled` for integers on Thumb, RV32 and scalar x86, where we encode the instructions ourselves.

LLVM copies the bytes in as a function's `prologue` data. For one vector on a microcontroller, a shared sum
costs about as many cycles as it saves, so one is searched for only to save flash.
"""

from collections.abc import Iterator
from functools import partial

from cse_compiler.backends.codegen.encoders import encoder_for
from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.microkernels.least_code import least_code_after_search
from cse_compiler.backends.microkernels.unrolled import MAX_TERMS
from cse_compiler.backends.microkernels.unrolled.encoded.estimate import Written, estimates
from cse_compiler.backends.microkernels.unrolled.encoded.writer import Writer
from cse_compiler.backends.profile import Profile

CALLING_BYTES = 70  # of the code around the encoded function


def written(profile: Profile, job: Job) -> list[Written]:
    return profile.remembered(("written", job.counts_bytes), partial(estimates, profile.sum_list, job))


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    if (encoder := encoder_for(job)) is None:
        return
    costs, columns = job.costs, min(128, encoder.most_slots // 8)
    sharing = "share-products{uses=4}"
    if job.may_search and profile.pair_repeats >= 1:
        sharing = f"panels{{columns={columns},sums={encoder.most_slots - columns},uses=4}},{sharing}"
    left = profile.terms_after_search(costs.reach_of_wide_panels) if job.may_search else profile.terms
    shared = partial(Candidate, passes=sharing, least_code=least_code_after_search(profile, job))
    if job.target.hosted:
        # An addition can read memory here, so a shared sum saves time.
        per_term, emit = costs.scalar_unrolled_term + profile.weighted, partial(_emit, profile, job)
        cycles = job.batch * (left * per_term + profile.rows)
        if job.may_search:
            yield shared(cycles=cycles, emit=partial(emit, encoder.most_slots), code=5 * left)
        slots = [encoder.most_slots >> halved for halved in range(10 if job.counts_bytes else 1)]
        for most in slots:
            phases = -(-profile.sum_list.signals // most) * job.counts_bytes
            cycles = job.batch * (profile.terms * per_term + profile.rows * (1 + 4 * phases))
            yield Candidate(
                cycles=cycles, emit=partial(emit, most), code=5 * profile.terms, least_code=profile.terms
            )
        return
    for one in written(profile, job):
        yield Candidate(
            cycles=job.batch * (one.cycles + costs.encoded_row * profile.rows),
            emit=partial(_emit, profile, job, one.most_slots),
            code=one.nbytes + CALLING_BYTES,
            least_code=one.nbytes * one.certain,
            straight_bytes=one.nbytes,
            scratch=one.scratch,
            stack=one.stack,
        )
    # On a microcontroller a shared sum takes two loads and a store, so sharing saves only bytes.
    if job.may_search and job.counts_bytes and (profile.pair_repeats >= 1 or profile.weighted):
        whole = written(profile, job)[0]
        nbytes = whole.nbytes * left / max(1, profile.terms)
        yield shared(
            cycles=job.batch * whole.cycles * 1.3, code=nbytes + CALLING_BYTES, straight_bytes=nbytes
        )


def _emit(profile: Profile, job: Job, most_slots: int) -> Program:
    return Writer(profile.sum_list, job, most_slots).write().finish(Program(profile.sum_list, job))


def compiles_quickly(profile: Profile, job: Job) -> bool:
    return not encoder_for(job) or profile.terms <= (MAX_TERMS if job.target.hosted else 200_000)


ENCODED = Microkernel(
    "unrolled/encoded",
    "straight-line machine code of a few bytes a term",
    _candidates,
    compiles_quickly=compiles_quickly,
    most_network_terms=300_000,
)
