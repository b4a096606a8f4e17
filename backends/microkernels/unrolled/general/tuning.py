"""The lanes and the blocks of rows that suit straight-line code."""

from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile


def streams(profile: Profile, job: Job) -> bool:
    """Whether x and y are too big for the cache, and too many rows for the hardware to prefetch."""
    return (
        job.batch >= 256 and job.batch * (profile.rows + profile.columns) * job.sum_dtype.itemsize > 500_000
    )


def crowds_cache(profile: Profile, job: Job) -> bool:
    """Whether one line of each row of a streaming x, of which little is read twice, already crowds L1."""
    return streams(profile, job) and profile.columns > 128 and profile.terms < 8 * profile.columns


def tile_lanes(profile: Profile, job: Job) -> int:
    """Two vectors share the load of a weight, but halve the rows that share the load of an input."""
    small = profile.terms <= 3000 and not crowds_cache(profile, job)
    return job.batch_lanes(2 if small and profile.weighted > 0.5 else 1)


def block_rows(profile: Profile, job: Job) -> int:
    most = job.target.registers * 3 // 4 // job.tiles(tile_lanes(profile, job))[1]
    return -(-profile.rows // -(-profile.rows // most))
