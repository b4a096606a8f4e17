"""The cost model of `dense`, which also says along what its lanes run."""

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes.dense import float_slab
from cse_compiler.backends.shapes.dense.packed.layout import best_layout
from cse_compiler.backends.shapes.dense.products import product_for
from cse_compiler.base.arrays import round_up
from cse_compiler.ir.sum_list import SumList


def cycles(profile: Profile, job: Job) -> float:
    if packed := best_layout(profile.flat, job):
        return job.batch * packed[1].cycles
    if not job.target.vector_bytes:
        return (
            job.batch
            * profile.rows
            * profile.columns
            * (job.costs.scalar_dense_entry + job.product_surcharge)
        )
    return min(way(profile.flat, job) for way in (_float_slab, _one_by_one, _across_batch))


def is_float_slab(flat: SumList, job: Job) -> bool:
    """It is fast at every batch, so it wins a close race."""
    return _float_slab(flat, job) <= 1.05 * min(_one_by_one(flat, job), _across_batch(flat, job))


def _float_slab(flat: SumList, job: Job) -> float:
    if not job.is_float or not job.target.vector_bytes or job.smallest:
        return np.inf
    return float_slab.cycles(flat.rows, flat.columns, product_for(flat.weights, job).stored, job)


def best_lanes(flat: SumList, job: Job) -> int:
    return _tile_lanes(flat, job) if _across_batch(flat, job) < _one_by_one(flat, job) else 1


def runs_along_rows(flat: SumList, job: Job) -> bool:
    return _steps_along_rows(flat, job) < _steps_down_columns(flat, job)


def _tile_lanes(flat: SumList, job: Job) -> int:
    """Very few rows leave registers for a wider tile, and so for fewer passes over x."""
    room = job.target.registers * 3 // 4 // flat.rows
    return job.batch_lanes(max(job.target.registers // 8, min(8, 1 << room.bit_length() >> 1)))


def _issue_cycles(job: Job) -> float:
    """Narrower vectors issue two to a cycle."""
    return job.costs.dense_issue_512 if job.target.has_avx512 else job.costs.dense_issue_narrower


def _steps_along_rows(flat: SumList, job: Job) -> int:
    return flat.rows * (-(-flat.columns // job.vector_lanes) + 8)


def _steps_down_columns(flat: SumList, job: Job) -> int:
    return -(-flat.rows // job.vector_lanes) * flat.columns


def _one_by_one(flat: SumList, job: Job) -> float:
    costs, product = job.costs, product_for(flat.weights, job)
    steps = min(_steps_along_rows(flat, job), _steps_down_columns(flat, job))
    converts = product.stored.itemsize * product.depth != job.sum_dtype.itemsize
    factor = costs.dense_converting_factor if converts else costs.dense_plain_factor
    arithmetic = steps / product.depth * _issue_cycles(job) * factor
    streaming = costs.streaming(steps * job.vector_lanes * product.stored.itemsize)
    transposing = costs.dense_transpose * (flat.rows + flat.columns) * (job.batch > 1)
    return job.batch * (costs.dense_call + max(arithmetic, streaming) + transposing)


def _across_batch(flat: SumList, job: Job) -> float:
    if (lanes := _tile_lanes(flat, job)) == 1:
        return np.inf
    costs, (tiles, vectors) = job.costs, job.tiles(lanes)
    depth = max(1, job.vector_lanes // lanes)
    entries = flat.rows * round_up(flat.columns, depth)
    integer_factor = costs.dense_int32_factor if job.sum_dtype.itemsize == 4 else costs.dense_int64_factor
    per_product = _issue_cycles(job) * (1 if job.is_float else integer_factor)
    products = max(entries / depth * vectors * per_product, costs.streaming(entries * job.sum_dtype.itemsize))
    packs = flat.rows * vectors > job.target.registers * 3 // 4
    per_row = costs.dense_tile_row + depth.bit_length()
    per_column = costs.dense_tile_column + costs.dense_tile_packing * packs
    return tiles * (products + vectors * (flat.rows * per_row + flat.columns * per_column))
