"""The variants of the kernel, what each costs, and the choice among them."""

import math
from dataclasses import dataclass

import numpy as np

from cse_compiler.backends.job import Job
from cse_compiler.backends.shapes.dense.packed.codes import codings
from cse_compiler.backends.shapes.dense.packed.dsp_methods import Dual, Overlaid
from cse_compiler.backends.shapes.dense.packed.method import Plain
from cse_compiler.backends.shapes.dense.packed.scalar_methods import Paired, Triangular
from cse_compiler.backends.shapes.variants import Estimate, best_variant, stage_bytes
from cse_compiler.base.arrays import round_up
from cse_compiler.ir.ranges import signal_ranges
from cse_compiler.ir.sum_list import SumList

_METHODS = Dual, Overlaid, Paired, Plain, Triangular


@dataclass(frozen=True)
class Block:
    """`count` times, `rows` rows advance together: `trips` times by `span` columns, and then by `rest`."""

    first_row: int
    count: int
    rows: int
    trips: int
    span: int
    rest: int


@dataclass(frozen=True)
class PackedLayout:
    method: Plain
    blocks: list[Block]
    calls_stage: bool


def best_layout(flat: SumList, job: Job) -> tuple[PackedLayout, Estimate] | None:
    """None if this kernel is not for the job."""
    core = job.target.core
    if core is None or job.sum_dtype != np.int32:
        return None
    reach = signal_ranges(flat, job.x_range).hull().magnitude
    methods = [method(core, job, coding, reach) for coding in codings(flat) for method in _METHODS]
    layouts = [
        PackedLayout(method, _blocks(flat, method, rows, span), calls_stage)
        for method in methods
        if method.applies
        for rows in sorted({method.rows, min(method.rows, 4), 1})
        for span in ((4, 8, 16, 32) if core.is_thumb1 else (4, 8, 16, 32, 64))
        for calls_stage in ((False, True) if core.multiplies else (True,))
    ]
    stage = stage_bytes(flat, job, core)
    return best_variant([(layout, _estimate(layout, flat, job, *stage)) for layout in layouts], job)


def _blocks(flat: SumList, method: Plain, most_rows: int, least_span: int) -> list[Block]:
    whole, left = divmod(flat.rows, most_rows)
    blocks = []
    for first, count, rows in (0, whole, most_rows), (flat.rows - left, 1, left):
        if count and rows:
            steps_to_whole_loads = method.slots_a_load // math.gcd(method.slots_a_load, rows)
            span = round_up(least_span, method.depth * steps_to_whole_loads)
            trips = flat.columns // span if flat.columns >= 2 * span else 0
            blocks.append(Block(first, count, rows, trips, span, flat.columns - trips * span))
    return blocks


def _estimate(
    layout: PackedLayout, flat: SumList, job: Job, stage_code: int, stage_constants: int
) -> Estimate:
    method, costs = layout.method, job.costs
    steps = -(-flat.columns // method.depth)
    load_bytes = 4 if method.in_words else method.coding.bits // 8
    load_cycles = 1 + 1 / method.loads_together
    slot_cycles = method.slot_instructions() + load_cycles / method.slots_a_load
    instruction_bytes = 2.2 if method.core.is_thumb1 else 4 if method.core.is_arm else 3.4
    passes_over_x = bool(method.coding.low) + bool(method.row_constant_bytes)

    cycles = costs.packed_call + passes_over_x * flat.columns * costs.packed_input_pass / method.depth
    cycles += flat.rows * (
        costs.packed_row + costs.packed_stage_call * layout.calls_stage + method.row_constant_bytes
    )
    flash = (
        200.0
        + (120 if method.core.multiplies else 300) * passes_over_x
        + method.table_bytes
        + flat.rows * method.row_constant_bytes
    )
    flash += stage_constants + stage_code * layout.calls_stage
    for block in layout.blocks:
        step_cycles = block.rows * slot_cycles + method.input_cycles()
        cycles += block.count * (steps * step_cycles + block.trips * costs.packed_trip + costs.packed_block)
        flash += block.count * load_bytes * -(-steps * block.rows // method.slots_a_load)
        written_steps = -(-(block.span * bool(block.trips) + block.rest) // method.depth)
        step_instructions = block.rows * (min(method.slot_instructions(), 8) + 1 / method.slots_a_load) + 2
        flash += 60 + written_steps * step_instructions * instruction_bytes
        flash += block.rows * (24 if layout.calls_stage else 8 + stage_code)
    return Estimate(cycles, flash, method.scratch_bytes(flat.columns))
