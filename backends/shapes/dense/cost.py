"""Plain vector multiply-adds over every entry, for matrices that CSE cannot help."""

import numpy as np
from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile, streaming_cycles
from cse_compiler.backends.shapes.base import Backend, dense_refusal
from cse_compiler.backends.shapes.dense.emitter import DenseEmitter
from cse_compiler.backends.shapes.dense.products import product_for

from cse_compiler.base.arrays import round_up
from cse_compiler.ir.evaluate import flat_with_scales
from cse_compiler.ir.sum_list import SumList
from cse_compiler.base.limits import Extent


class Dense(Backend):
    name = "dense"

    def refusal(self, extent: Extent, final: bool) -> str:
        return dense_refusal(self.name, extent.rows * extent.columns)

    def keeps(self, sum_list: SumList, job: Job) -> bool:
        return not sum_list.without_row_scales()[0].shared

    def adapt(self, sum_list: SumList, job: Job) -> tuple[SumList, str]:
        flat, scales = flat_with_scales(sum_list)
        return flat.with_row_scales(scales), "" if self.keeps(sum_list, job) else "flatten"

    def cycles(self, profile: Profile, job: Job) -> float:
        if not job.target.vector_bytes:
            return job.batch * profile.rows * profile.columns * 3.5
        return min(_one_by_one(profile.flat, job), _across_batch(profile.flat, job))

    def build(self, sum_list: SumList, job: Job) -> Program:
        flat, scales = flat_with_scales(sum_list)
        program = Program(
            job, _tile_lanes(flat, job) if _across_batch(flat, job) < _one_by_one(flat, job) else 1
        )
        matrix = np.zeros((flat.rows, flat.columns), job.sum_dtype)
        matrix[flat.owners, flat.sources] = flat.weights.astype(job.sum_dtype)
        emitter = DenseEmitter(program.main, matrix, scales, has_zeros=len(flat.sources) < matrix.size)
        if program.lanes > 1:
            emitter.across_batch()
        elif _steps_along_rows(flat, job) < _steps_down_columns(flat, job):
            emitter.along_rows(product_for(flat.weights, job))
        else:
            emitter.down_columns(product_for(flat.weights, job))
        return program.finish()


def _tile_lanes(flat: SumList, job: Job) -> int:
    """Very few rows leave registers for a wider tile, and so for fewer passes over x."""
    room = job.target.registers * 3 // 4 // flat.rows
    return job.batch_lanes(max(job.target.registers // 8, min(8, 1 << room.bit_length() >> 1)))


def _issue_cycles(job: Job) -> float:
    """Narrower vectors issue two to a cycle."""
    return 1.1 if job.target.has_avx512 else 0.6


def _steps_along_rows(flat: SumList, job: Job) -> int:
    return flat.rows * (-(-flat.columns // job.vector_lanes) + 8)


def _steps_down_columns(flat: SumList, job: Job) -> int:
    return -(-flat.rows // job.vector_lanes) * flat.columns


def _one_by_one(flat: SumList, job: Job) -> float:
    product = product_for(flat.weights, job)
    steps = min(_steps_along_rows(flat, job), _steps_down_columns(flat, job))
    converts = product.stored.itemsize * product.depth != job.sum_dtype.itemsize
    arithmetic = steps / product.depth * _issue_cycles(job) * (1.9 if converts else 1.1)
    streaming = streaming_cycles(steps * job.vector_lanes * product.stored.itemsize)
    transposing = 1.5 * (flat.rows + flat.columns) * (job.batch > 1)
    return job.batch * (30 + max(arithmetic, streaming) + transposing)


def _across_batch(flat: SumList, job: Job) -> float:
    if (lanes := _tile_lanes(flat, job)) == 1:
        return np.inf
    tiles, vectors = job.tiles(lanes)
    depth = max(1, job.vector_lanes // lanes)
    entries = flat.rows * round_up(flat.columns, depth)
    per_product = _issue_cycles(job) * (1 if job.is_float else 1.5 if job.sum_dtype.itemsize == 4 else 3)
    products = max(entries / depth * vectors * per_product, streaming_cycles(entries * job.sum_dtype.itemsize))
    packs = flat.rows * vectors > job.target.registers * 3 // 4
    return tiles * (
        products + vectors * (flat.rows * (2 + depth.bit_length()) + (0.5 + 1.5 * packs) * flat.columns)
    )
