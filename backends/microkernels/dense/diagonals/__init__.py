"""`dense` for a matrix whose non-zeros lie on a few diagonals, as those of a depthwise convolution do.

A grouped convolution has a few more diagonals. Groups with more outputs than inputs, or fewer, make none, and
are left to the microkernels for sparse matrices.
"""

from functools import partial

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.base import CYCLES_A_BYTE, Candidate, Microkernel, frontier
from cse_compiler.backends.microkernels.dense.diagonals.emitter import emit_diagonals
from cse_compiler.backends.microkernels.dense.diagonals.layout import DiagonalLayout, Diagonals, diagonals_of
from cse_compiler.backends.microkernels.stage_cost import stage_cost
from cse_compiler.backends.profile import Profile
from cse_compiler.ir.sum_list import SumList

_MOST_UNROLLED = 49


def _candidates(profile: Profile, job: Job) -> list[Candidate]:
    if not job.target.has_multiplier or not isinstance(flat := profile.form, SumList):
        return []
    if (diagonals := profile.remembered("diagonals", partial(diagonals_of, flat))) is None:
        return []
    loops = [False, True] if len(diagonals.offsets) <= _MOST_UNROLLED else [False]
    estimate = _on_vectors if job.target.vector_bytes else _on_scalars
    found = []
    for layout, cycles, code in (estimate(diagonals, job, is_unrolled) for is_unrolled in reversed(loops)):
        found.append(
            Candidate(
                cycles=cycles + job.batch * flat.rows * stage_cost(profile, job).call_cycles,
                passes="flatten" if profile.has_scales and not job.is_float else "none",
                emit=partial(emit_diagonals, flat, job, layout),
                constants=job.stored(diagonals.weights).nbytes,
                code=code,
                layout=layout,
            )
        )
    return frontier(found, job, 0 if job.target.vector_bytes else CYCLES_A_BYTE)


def _on_vectors(diagonals: Diagonals, job: Job, is_unrolled: bool) -> tuple[DiagonalLayout, float, float]:
    """The layout, its cycles and its bytes of code."""
    costs, count = job.costs, len(diagonals.offsets)
    widest = job.vector_lanes * (2 if "neon" in job.target.features else 1)
    layout = DiagonalLayout(diagonals, min(widest, 1 << diagonals.rows.bit_length() - 1), is_unrolled)
    each = layout.blocks * (count * costs.diagonal_step + costs.diagonal_block)
    each += any(diagonals.margins) * diagonals.columns / job.vector_lanes
    moved = diagonals.rows + min(diagonals.weights.size, diagonals.columns)
    cycles = costs.dense_call + job.batch * each + job.transposing(costs.planar_transpose, moved)
    return layout, cycles, 300 + 20 * count * is_unrolled


def _on_scalars(diagonals: Diagonals, job: Job, is_unrolled: bool) -> tuple[DiagonalLayout, float, float]:
    costs, core, weights, rows = job.costs, job.target.core, diagonals.weights, diagonals.rows
    fits_bytes = job.x_dtype.itemsize == 1 and weights.min() >= -128 and weights.max() <= 127
    by_words = bool(core and core.has_dsp and fits_bytes and job.sum_dtype == np.int32 and rows >= 4)
    layout = DiagonalLayout(diagonals, min(rows, 2 if core and core.is_thumb1 else 4), is_unrolled, by_words)
    count, copied = len(diagonals.offsets), any(diagonals.margins) * diagonals.columns
    product = costs.diagonal_dsp_product if by_words else job.scalar_cycles(costs.scalar_dense_entry, 1)
    trip = layout.height * product + costs.diagonal_trip * (not is_unrolled)
    block = costs.packed_block + count * trip + layout.height * costs.packed_row
    cycles = costs.packed_call + layout.blocks * block + copied * costs.compact_column
    return layout, job.batch * cycles, 100 + 12 * layout.height * (count if is_unrolled else 1)


DIAGONALS = Microkernel(
    "dense/diagonals",
    "multiplies only the diagonals that hold non-zeros",
    _candidates,
    needs_flat=True,
    reads_images=True,
)
