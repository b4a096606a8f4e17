"""`unrolled` for a network's layers on vector targets: each lane is another pixel.

Its x and y have their channels first, so a column of the matrix is one load, and a row one store. Between two
such layers the tensor stays that way; see compiler/networks/layouts.py.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cse_compiler.backends.image import Image
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.microkernels.stage_cost import stage_cost
from cse_compiler.backends.microkernels.unrolled.chains import blocks_of, has_only_chains
from cse_compiler.backends.microkernels.unrolled.planes.emitter import PlaneSchedule, emit_planes, gain_of
from cse_compiler.backends.microkernels.unrolled.planes.layout import PIECE, Planes
from cse_compiler.backends.microkernels.unrolled.segments import segments_of
from cse_compiler.backends.profile import Profile

_MOST_TERMS = 40_000  # which LLVM compiles in a few seconds
_FEW_PRODUCTS = 1000
_MOST_SCRATCH = 2**21  # bytes of planes and totals, roughly
_MOST_SEGMENTS = 4  # with more, totals of 32 bits are quicker


def _candidates(profile: Profile, job: Job) -> Iterator[Candidate]:
    image, target = job.image, job.target
    if not (image and (target.has_avx2 or "neon" in target.features) and not target.big_endian):
        return
    if job.x_dtype.itemsize > 1 or job.sum_dtype != np.int32 or not 0 < profile.terms <= _MOST_TERMS:
        return
    if min(image.vectors, image.height * image.width) < PIECE or not has_only_chains(profile.sum_list):
        return
    if 2 * image.vectors * (image.channels * image.window.size[1] + target.registers) > _MOST_SCRATCH:
        return
    if profile.weighted * profile.terms > max(_FEW_PRODUCTS, profile.rows * profile.columns / 2):
        return  # `dense` is surely quicker, and a schedule takes time to make
    most_rows = target.registers - 2 - bool(profile.weighted)  # the others hold the operands
    schedule = profile.remembered(PlaneSchedule, partial(_schedule, profile, job, image, most_rows))
    yield _candidate(profile, job, planes := Planes(image), schedule, 1)
    if job.may_search and profile.repeats >= 2:
        shared = _candidate(profile, job, planes, schedule, job.costs.planes_left_by_search)
        yield replace(shared, passes=f"chain-columns{{rows={most_rows}}}")


def _schedule(profile: Profile, job: Job, image: Image, most_rows: int) -> PlaneSchedule:
    blocks = blocks_of(profile.sum_list, most_rows)
    segments = segments_of(blocks, 1, job.x_range.shifted(gain_of(job, image)), _MOST_SEGMENTS)
    dtype = np.dtype(np.int16 if segments else np.int32)
    lanes = min(job.target.lanes(dtype), 1 << image.vectors.bit_length() - 1)
    return PlaneSchedule(blocks, segments or [[block.chains] for block in blocks], dtype, lanes)


def _candidate(profile: Profile, job: Job, planes: Planes, schedule: PlaneSchedule, left: float) -> Candidate:
    """A search is expected to leave this share of the additions."""
    costs, pixels, parts = job.costs, planes.image.vectors, len(schedule.segments[0])
    loads = sum(len(chain) for block in schedule.blocks for chain in block.chains)
    operations = left * sum(block.adders for block in schedule.blocks) + profile.weighted * profile.terms
    operations += costs.planes_load * loads + costs.planes_store * parts * profile.rows
    is_widest = schedule.lanes * schedule.dtype.itemsize == 64
    step = costs.planes_step_512 if is_widest else costs.planes_step_narrower
    sums = -(-pixels // schedule.lanes) * operations * step + costs.planes_first_fetch * operations
    filling = planes.image.channels * planes.loads * costs.planes_piece + 2 * costs.streaming(planes.nbytes)
    staging = profile.rows * -(-pixels // job.vector_lanes) * (stage_cost(profile, job).cycles + parts - 1)
    staging = staging * costs.planes_stage_factor + profile.rows * costs.planes_row
    return Candidate(
        cycles=(sums + filling + staging) * job.batch / pixels,
        emit=partial(emit_planes, profile.sum_list, job, planes, schedule),
        code=2000 + 5 * operations,
        scratch=planes.nbytes + schedule.total_entries(pixels) * schedule.dtype.itemsize,
    )


PLANES = Microkernel(
    "unrolled/planes",
    "straight-line additions with lanes across the pixels, on tensors that have their channels first",
    _candidates,
    runs_whole_layers=True,
    has_channels_first=True,
    most_network_terms=80_000,
)
