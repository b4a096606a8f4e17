"""The passes, lanes, block sizes and limit that suit `unrolled`."""

from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile, weighted_share
from cse_compiler.base.limits import Extent
from cse_compiler.ir.sum_list import SumList

MAX_TERMS = 100_000


def passes(profile: Profile, job: Job) -> str:
    if profile.final or profile.pair_repeats < 0.2:
        return "none"
    if not job.target.vector_bytes or job.smallest:
        return "top-down,lift-scales"
    return f"panels{{columns=8,rows={block_rows(profile.flat, job)},uses=2}}"


def refusal(extent: Extent, final: bool) -> str:
    terms = extent.terms + extent.rows
    return too_big(terms) if final or terms > 2 * MAX_TERMS else ""  # passes seldom halve them


def streams(sum_list: SumList, job: Job) -> bool:
    """Whether x and y are too big for the cache, and too many rows for the hardware to prefetch."""
    return (
        job.batch >= 256 and job.batch * (sum_list.rows + sum_list.columns) * job.sum_dtype.itemsize > 500_000
    )


def tile_lanes(sum_list: SumList, job: Job) -> int:
    """Two vectors share the load of a weight, but halve the rows that share the load of an input."""
    small = len(sum_list.sources) <= 3000
    return job.batch_lanes(2 if small and weighted_share(sum_list) > 0.5 else 1)


def block_rows(sum_list: SumList, job: Job) -> int:
    most = job.target.registers * 3 // 4 // job.tiles(tile_lanes(sum_list, job))[1]
    return -(-sum_list.rows // -(-sum_list.rows // most))


def too_big(terms: int) -> str:
    if terms <= MAX_TERMS:
        return ""
    return (
        f"this graph is too big to unroll: {terms:,} terms, over the limit of {MAX_TERMS:,}; use backend "
        "'loop' or 'auto'"
    )
