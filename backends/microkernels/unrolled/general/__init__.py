"""`unrolled` through LLVM, for any type and machine that no encoder serves."""

from collections.abc import Iterator

from cse_compiler.backends.codegen.encoders import encoder_for
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.microkernels.least_code import least_code_after_search
from cse_compiler.backends.microkernels.unrolled.general.emitter import emit
from cse_compiler.backends.microkernels.unrolled.general.tuning import block_rows, streams, tile_lanes
from cse_compiler.backends.profile import Profile

_MOST_SEARCHED_AT_ONCE = 50_000  # non-zeros; beyond that, panels keep the search linear


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    if encoder_for(job):
        return
    costs, has_vectors = job.costs, bool(job.target.vector_bytes)
    if job.may_search and profile.pair_repeats >= 0.2:
        passes = f"panels{{columns=8,rows={block_rows(profile, job)},uses=2}}"
        if job.for_size or not has_vectors:
            passes = "top-down,lift-scales" if profile.nonzeros <= _MOST_SEARCHED_AT_ONCE else "panels"
        terms = profile.terms_after_search(
            costs.reach_of_narrow_panels if has_vectors else costs.reach_of_wide_panels
        )
        least = least_code_after_search(profile, job)
        yield Candidate(cycles=_cycles(profile, job, terms), passes=passes, code=4 * terms, least_code=least)
    yield Candidate(
        cycles=_cycles(profile, job, profile.terms),
        emit=lambda: emit(profile, job),
        code=100 + 4 * profile.terms,
        least_code=1.5 * profile.sum_list.adders,  # an instruction has 2 bytes or more; LLVM may merge a few
    )


def _cycles(profile: Profile, job: Job, terms: float) -> float:
    costs = job.costs
    if not job.target.vector_bytes:
        per_term = (costs.scalar_unrolled_term + profile.weighted) * (1.4 if job.target.core else 1)
        terms -= profile.sum_list.shared  # the first term of a shared sum is no addition
        return job.batch * (terms * job.scalar_cycles(per_term, profile.weighted) + profile.rows)
    lanes = tile_lanes(profile, job)
    tiles, vectors = job.tiles(lanes)
    loads = terms if profile.shares_sums else _loads(profile, job)
    wide = lanes * job.sum_dtype.itemsize >= 64
    product = costs.unrolled_float_product / vectors if job.is_float else costs.unrolled_integer_product
    per_term = (costs.unrolled_term + profile.weighted * product) * (
        1 if wide else costs.unrolled_narrow_factor
    )
    access = costs.unrolled_wide_access if wide else costs.unrolled_narrow_access
    prefetching = costs.unrolled_prefetch_factor if streams(profile, job) else 1  # it alone does that
    return tiles * prefetching * vectors * (terms * per_term + access * (loads + 2 * profile.rows))


def _compiles_quickly(profile: Profile, job: Job) -> bool:
    """Within a few seconds. LLVM's schedulers spend most on loads and stores."""
    if profile.terms > 40_000:
        return encoder_for(job) is not None
    memory = _loads(profile, job) + 3 * profile.rows
    # In this case it runs twice as fast as `loop`, which is worth the wait.
    is_worth_it = job.batch >= job.vector_lanes > 1 and 4 * memory <= profile.terms and profile.weighted < 0.5
    return is_worth_it or profile.terms + 2 * memory <= 13_000 or encoder_for(job) is not None


def _loads(profile: Profile, job: Job) -> float:
    return min(profile.nonzeros, profile.columns * profile.rows / block_rows(profile, job))


GENERAL_UNROLLED = Microkernel(
    "unrolled/general",
    "straight-line code with a block of rows in registers",
    _candidates,
    has_small_form=True,
    is_interleaved=True,
    compiles_quickly=_compiles_quickly,
    most_network_terms=50_000,
)
