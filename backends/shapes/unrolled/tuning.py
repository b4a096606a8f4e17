"""The passes, lanes, block sizes and limit that suit `unrolled`."""

from cse_compiler.backends.codegen.encoders import encoder_for
from cse_compiler.backends.codegen.encoders.base import Encoder
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile, weighted_share
from cse_compiler.base.limits import Extent
from cse_compiler.ir.sum_list import SumList

MAX_TERMS = 1_000_000
_MOST_SEARCHED_AT_ONCE = 50_000  # beyond that, panels keep the search linear


def passes(profile: Profile, job: Job) -> str:
    if not profile.final and (encoder := encoder_for(job)):
        return _encoded_passes(profile, job, encoder)
    if profile.final or profile.pair_repeats < 0.2:
        return "none"
    if not job.target.vector_bytes or job.smallest:
        return "top-down,lift-scales" if profile.nonzeros <= _MOST_SEARCHED_AT_ONCE else "panels"
    return f"panels{{columns=8,rows={block_rows(profile.flat, job)},uses=2}}"


def _encoded_passes(profile: Profile, job: Job, encoder: Encoder) -> str:
    """A shared sum takes two loads and a store, and fewer rows of a block share the load of an operand.

    That saves time only where an addition can read memory. On a microcontroller it just saves bytes,
    and fewer than a loop over some columns does.
    """
    if not job.target.hosted and not (job.smallest and job.max_flash is None):
        return "none"
    columns = min(128, encoder.most_slots // 8)
    panels = f"panels{{columns={columns},sums={encoder.most_slots - columns},uses=4}}"
    steps = [panels] if profile.pair_repeats >= 1 else []
    return ",".join([*steps, "share-products{uses=4}"])


def refusal(extent: Extent, final: bool) -> str:
    terms = extent.terms + extent.rows
    return too_big(terms) if final or terms > 2 * MAX_TERMS else ""  # passes seldom halve them


def streams(sum_list: SumList, job: Job) -> bool:
    """Whether x and y are too big for the cache, and too many rows for the hardware to prefetch."""
    return (
        job.batch >= 256 and job.batch * (sum_list.rows + sum_list.columns) * job.sum_dtype.itemsize > 500_000
    )


def crowds_cache(sum_list: SumList, job: Job) -> bool:
    """Whether one line of each row of a streaming x, of which little is read twice, already crowds L1."""
    return streams(sum_list, job) and sum_list.columns > 128 and len(sum_list.sources) < 8 * sum_list.columns


def tile_lanes(sum_list: SumList, job: Job) -> int:
    """Two vectors share the load of a weight, but halve the rows that share the load of an input."""
    small = len(sum_list.sources) <= 3000 and not crowds_cache(sum_list, job)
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
