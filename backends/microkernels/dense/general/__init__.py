"""`dense` for any type and machine. Its three microkernels differ in what the lanes of a register hold."""

from collections.abc import Iterator
from functools import partial

from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.backends.microkernels.dense.general import emitter
from cse_compiler.backends.microkernels.dense.products import product_for
from cse_compiler.backends.profile import Profile
from cse_compiler.base.arrays import round_up


def _down_columns(profile: Profile, job: Job) -> Iterator[Candidate]:
    steps = -(-profile.rows // job.vector_lanes) * profile.columns
    yield _one_by_one(profile, job, steps, along_rows=False)


def _along_rows(profile: Profile, job: Job) -> Iterator[Candidate]:
    if job.target.vector_bytes:
        steps = profile.rows * (-(-profile.columns // job.vector_lanes) + 8)
        yield _one_by_one(profile, job, steps, along_rows=True)


def _one_by_one(profile: Profile, job: Job, steps: int, along_rows: bool) -> Candidate:
    costs, product = job.costs, product_for(profile, job)
    if job.target.vector_bytes:
        converts = product.stored.itemsize * product.depth != job.sum_dtype.itemsize
        factor = costs.dense_converting_factor if converts else costs.dense_plain_factor
        arithmetic = steps / product.depth * _issue_cycles(job) * factor
        streaming = costs.streaming(steps * job.vector_lanes * product.stored.itemsize)
        cycles = costs.dense_call + max(arithmetic, streaming)
    else:
        # The small form has one row's total in a register, and masks each float weight that may be zero.
        entry = costs.scalar_dense_small_entry + job.is_float * (2 + 4 * profile.has_zeros)
        entry = (entry if job.for_size else costs.scalar_dense_entry) + 2 * (
            product.stored.kind != job.sum_dtype.kind == "f"
        )
        cycles = steps * job.scalar_cycles(entry, 1) + 3 * costs.packed_call * bool(job.target.core)
    return Candidate(
        cycles=job.batch * cycles + job.transposing(costs.dense_transpose, profile.rows + profile.columns),
        emit=partial(emitter.emit_one_by_one, profile, job, product, along_rows),
        constants=profile.rows * profile.columns * product.stored.itemsize,
        code=140,
        least_code=0,
        handicap=_handicap(job),
    )


def _across_batch(profile: Profile, job: Job) -> Iterator[Candidate]:
    rows, columns, registers = profile.rows, profile.columns, job.target.registers
    room = registers * 3 // 4 // rows  # very few rows leave registers for a wider tile
    lanes = job.batch_lanes(max(registers // 8, min(8, 1 << room.bit_length() >> 1)))
    if lanes == 1:
        return
    costs, (tiles, vectors) = job.costs, job.tiles(lanes)
    depth = max(1, job.vector_lanes // lanes)
    entries = rows * round_up(columns, depth)
    integer_factor = costs.dense_int32_factor if job.sum_dtype.itemsize == 4 else costs.dense_int64_factor
    per_product = _issue_cycles(job) * (1 if job.is_float else integer_factor)
    products = max(entries / depth * vectors * per_product, costs.streaming(entries * job.sum_dtype.itemsize))
    packs = rows * vectors > registers * 3 // 4
    per_row = costs.dense_tile_row + depth.bit_length()
    per_column = costs.dense_tile_column + costs.dense_tile_packing * packs
    yield Candidate(
        cycles=tiles * (products + vectors * (rows * per_row + columns * per_column)),
        emit=partial(emitter.emit_across_batch, profile, job, lanes),
        constants=entries * job.sum_dtype.itemsize,
        handicap=_handicap(job),
    )


def _issue_cycles(job: Job) -> float:
    """Narrower vectors issue two to a cycle."""
    return job.costs.dense_issue_512 if job.target.has_avx512 else job.costs.dense_issue_narrower


def _handicap(job: Job) -> float:
    """The other microkernels of `dense` win a close race: they are fast at every batch, or known better."""
    return 1.05 if job.is_float else 1.25 if job.target.vector_bytes or job.target.core else 1


_general = partial(Microkernel, needs_flat=True, reads_codes=True, has_small_form=True)
DOWN_COLUMNS = _general("dense/down-columns", "each input is broadcast to a register of rows", _down_columns)
ALONG_ROWS = _general("dense/along-rows", "a dot product for each of a few long rows", _along_rows)
ACROSS_BATCH = _general(
    "dense/across-batch",
    "each weight is broadcast to a register of vectors",
    _across_batch,
    is_interleaved=True,
)
