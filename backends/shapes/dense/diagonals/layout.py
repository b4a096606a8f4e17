"""Finds a matrix's diagonals, and picks and prices the kernel that walks them."""

from dataclasses import dataclass

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.shapes.variants import Estimate, best_variant, stage_bytes
from cse_compiler.base.arrays import Array, distinct
from cse_compiler.ir.sum_list import SumList

SLAB_VECTORS = 64
_MOST_UNROLLED = 49
_LEAST_FILL = 0.2


@dataclass(frozen=True, eq=False)
class Diagonals:
    """y[r] = Σ weights[d, r] × x[r + offsets[d]].

    [[1, 0, 2, 0], [0, 3, 0, 4]] has the offsets 0 and 2, and the weights [[1, 3], [2, 4]].
    """

    offsets: Array
    weights: Array
    columns: int

    @property
    def rows(self) -> int:
        return int(self.weights.shape[1])

    @property
    def margins(self) -> tuple[int, int]:
        """How far the diagonals run out of x at each end. If they do, x is copied to where there is room."""
        return max(0, -int(self.offsets[0])), max(0, int(self.offsets[-1]) + self.rows - self.columns)


@dataclass(frozen=True, eq=False)
class DiagonalLayout:
    diagonals: Diagonals
    height: int  # rows that are summed together. The last block overlaps the one before.
    is_unrolled: bool
    by_words: bool = False  # Arm's DSP instructions take the four rows from one word

    @property
    def blocks(self) -> int:
        return -(-self.diagonals.rows // self.height)


def diagonals_of(flat: SumList) -> Diagonals | None:
    """None unless they hold at most half of the matrix's entries, and are fairly full."""
    if flat.rows < 2 or not len(flat.sources) or 2 * flat.lengths.max() > flat.columns:
        return None
    owners = flat.owners
    offsets = distinct(flat.sources - owners)
    if 2 * len(offsets) > flat.columns or len(owners) < _LEAST_FILL * len(offsets) * flat.rows:
        return None
    weights = np.zeros((len(offsets), flat.rows), flat.weights.dtype)
    weights[np.searchsorted(offsets, flat.sources - owners), owners] = flat.weights
    return Diagonals(offsets, weights, flat.columns)


def diagonal_layout(flat: SumList, job: Job) -> tuple[DiagonalLayout, float] | None:
    """With its cycles for the job's batch."""
    diagonals = diagonals_of(flat) if job.target.has_multiplier else None
    if diagonals is None:
        return None
    if job.target.vector_bytes:
        return _for_vectors(diagonals, job)
    core, weights = job.target.core, diagonals.weights
    fits_bytes = job.x_dtype.itemsize == 1 and weights.min() >= -128 and weights.max() <= 127
    by_words = bool(core and core.has_dsp and fits_bytes and job.sum_dtype == np.int32 and flat.rows >= 4)
    height = min(flat.rows, 2 if core and core.is_thumb1 else 4)
    stage = stage_bytes(flat, job, core) if core else (0, 0)
    layouts = [DiagonalLayout(diagonals, height, unrolled, by_words) for unrolled in (False, True)]
    best = best_variant(
        [(one, _estimate(one, job, *stage)) for one in layouts[: 1 + (len(weights) <= _MOST_UNROLLED)]], job
    )
    return best and (best[0], job.batch * best[1].cycles)


def _for_vectors(diagonals: Diagonals, job: Job) -> tuple[DiagonalLayout, float]:
    costs, count = job.costs, len(diagonals.offsets)
    widest = job.vector_lanes * (2 if "neon" in job.target.features else 1)
    height = min(widest, 1 << diagonals.rows.bit_length() - 1)
    layout = DiagonalLayout(diagonals, height, count <= _MOST_UNROLLED and not job.smallest)
    each = layout.blocks * (count * costs.diagonal_step + costs.diagonal_block)
    each += any(diagonals.margins) * diagonals.columns / job.vector_lanes
    each += (
        (job.batch > 1)
        * costs.slab_transpose
        * (diagonals.rows + min(diagonals.weights.size, diagonals.columns))
    )
    return layout, costs.dense_call + job.batch * each


def _estimate(layout: DiagonalLayout, job: Job, stage_code: int, stage_constants: int) -> Estimate:
    costs, diagonals = job.costs, layout.diagonals
    count, copied = len(diagonals.offsets), any(diagonals.margins) * diagonals.columns
    product = costs.diagonal_dsp_product if layout.by_words else costs.scalar_dense_entry
    trip = layout.height * product + costs.diagonal_trip * (not layout.is_unrolled)
    block = costs.packed_block + count * trip + layout.height * costs.packed_row
    code = 100 + stage_code + 12 * layout.height * (count if layout.is_unrolled else 1)
    return Estimate(
        costs.packed_call + layout.blocks * block + copied * costs.compact_column,
        code + stage_constants + job.stored(diagonals.weights).nbytes,
        copied * job.x_dtype.itemsize,
    )
