"""The cost model of `unrolled`, for running and for compiling."""

from cse_compiler.backends.codegen.encoders import encoder_for
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.unrolled.compact import compact_cycles
from cse_compiler.backends.shapes.unrolled.tuning import MAX_TERMS, block_rows, streams, tile_lanes


def cycles(profile: Profile, job: Job) -> float:
    costs = job.costs
    if not job.target.hosted and encoder_for(job):
        return job.batch * compact_cycles(profile.sum_list, job)
    if not job.target.vector_bytes:
        per_term = costs.scalar_unrolled_term + profile.weighted
        return job.batch * (profile.terms(costs.reach_of_wide_panels) * per_term + profile.rows)
    lanes = tile_lanes(profile.flat, job)
    tiles, vectors = job.tiles(lanes)
    terms = profile.terms(costs.reach_of_narrow_panels)
    loads = terms if profile.final and profile.sum_list.shared else _loads(profile, job)
    wide = lanes * job.sum_dtype.itemsize >= 64
    product = costs.unrolled_float_product / vectors if job.is_float else costs.unrolled_integer_product
    per_term = (costs.unrolled_term + profile.weighted * product) * (
        1 if wide else costs.unrolled_narrow_factor
    )
    access = costs.unrolled_wide_access if wide else costs.unrolled_narrow_access
    prefetching = costs.unrolled_prefetch_factor if streams(profile.flat, job) else 1  # it alone does that
    return tiles * prefetching * vectors * (terms * per_term + access * (loads + 2 * profile.rows))


def compiles_quickly(profile: Profile, job: Job) -> bool:
    """Within a few seconds. LLVM's schedulers spend most on loads and stores."""
    if encoder_for(job):
        return len(profile.sum_list.sources) <= (MAX_TERMS if job.target.hosted else 200_000)
    terms, memory = len(profile.sum_list.sources), _loads(profile, job) + 3 * profile.rows
    if job.batch >= job.vector_lanes > 1 and 4 * memory <= terms and profile.weighted < 0.5:
        return terms <= 40_000  # here it runs twice as fast as `loop`, which is worth the wait
    return terms + 2 * memory <= 13_000


def _loads(profile: Profile, job: Job) -> float:
    return min(profile.nonzeros, profile.columns * profile.rows / block_rows(profile.flat, job))
