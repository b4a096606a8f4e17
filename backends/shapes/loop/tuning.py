"""The passes, lanes and block sizes that suit `loop`."""

from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.loop.compact.layout import applies, best_passes

_MANY_ROWS = 512


def passes(profile: Profile, job: Job) -> str:
    if applies(profile.sum_list, job):
        return best_passes(profile, job)[1]
    return f"{_sharing(profile, job)},share-products{{uses={product_uses(job)}}}"


def _sharing(profile: Profile, job: Job) -> str:
    if profile.final or profile.pair_repeats < 0.2:
        return "none"
    if job.batch == 1:
        return "panels{columns=256,sums=8192,uses=4}"
    if profile.rows >= _MANY_ROWS and profile.repeats > 0.4 * profile.rows:
        return "panels{columns=4}"  # so dense that every pattern of four columns recurs
    return f"panels{{columns=96,sums=400,uses={6 if profile.rows >= _MANY_ROWS else 4}}}"


def tile_lanes(job: Job) -> int:
    return job.batch_lanes(2 if job.target.has_avx512 else 4)


def product_uses(job: Job) -> int:
    """From how many uses a product is better computed once than multiplied in place."""
    return 2 if not job.target.vector_bytes else 8 if job.batch == 1 else 16


def block_sums(rows: int, job: Job) -> int:
    most = 6 if rows >= _MANY_ROWS and job.batch > 1 else 4
    return min(most, (job.target.registers - 4) // job.tiles(tile_lanes(job))[1])


def phase_slots(rows: int, job: Job) -> int:
    """Every phase reads and writes each row's total. With many rows, that costs more than leaving L1 does."""
    return (64_000 if rows >= _MANY_ROWS else 32_000) // (tile_lanes(job) * job.sum_dtype.itemsize)
