"""`loop` for any type and machine. Lanes run across the batch, so each adder is one vector addition."""

from collections.abc import Iterator

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.microkernels.loop.general.emitter import MANY_ROWS, emit, tile_lanes
from cse_compiler.backends.profile import Profile


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    if job.target.core and not job.target.hosted and job.sum_dtype == np.int32 and profile.terms:
        return  # `loop/compact` is for these
    uses = 2 if not job.target.vector_bytes else 8 if job.batch == 1 else 16
    products = f"share-products{{uses={uses}}}"  # read so often, a product is better computed once
    multiplied = profile.weighted and profile.weighted * (not profile.is_flat or profile.repeats < uses)
    if job.may_search and profile.pair_repeats >= 0.2:
        terms = profile.terms_after_search(job.costs.reach_of_wide_panels)
        passes = f"{_search(profile, job)},{products}"
        yield Candidate(
            cycles=_cycles(profile, job, terms, multiplied), passes=passes, code=500 + terms, least_code=300
        )
    yield Candidate(
        cycles=_cycles(profile, job, profile.terms, multiplied),
        passes=products if profile.weighted else "none",
        emit=lambda: emit(profile.sum_list, job),
        constants=profile.terms,
        code=500,
    )


def _search(profile: Profile, job: Job) -> str:
    if job.batch == 1:
        return "panels{columns=256,sums=8192,uses=4}"
    if profile.rows >= MANY_ROWS and profile.repeats > 0.4 * profile.rows:
        return "panels{columns=4}"  # so dense that every pattern of four columns recurs
    return f"panels{{columns=96,sums=400,uses={6 if profile.rows >= MANY_ROWS else 4}}}"


def _cycles(profile: Profile, job: Job, terms: float, multiplied: float) -> float:
    """`multiplied` is the share of the terms that multiply."""
    costs, lanes, rows, columns = job.costs, tile_lanes(job), profile.rows, profile.columns
    tiles, vectors = job.tiles(lanes)
    if not job.target.vector_bytes:
        per_term = (
            costs.scalar_loop_term * (1.35 if job.target.core else 1) + costs.scalar_loop_product * multiplied
        )
        per_term = job.scalar_cycles(per_term, multiplied) * (
            1.1 if job.target.core else 1
        )  # gaps add a zero
        return job.batch * (
            terms * per_term + costs.scalar_loop_row * rows + costs.scalar_loop_column * columns
        )
    if lanes == 1:
        arithmetic = terms * (costs.loop_term + costs.loop_product * multiplied)
        walking = max(arithmetic, costs.streaming(terms * (2 + 4 * multiplied)))
        return costs.loop_call + walking + costs.loop_row * rows + costs.loop_column * columns
    load = job.load_cycles(lanes) * (costs.loop_tile_load + costs.loop_tile_weighted_load * profile.weighted)
    copying = costs.loop_tile_row_or_column * vectors * (rows + columns)
    return tiles * (costs.loop_tile + max(load, costs.loop_tile_least_term) * terms + copying)


GENERAL_LOOP = Microkernel(
    "loop/general",
    "walks the graph's shared sums and rows",
    _candidates,
    has_small_form=True,
    is_interleaved=True,
)
