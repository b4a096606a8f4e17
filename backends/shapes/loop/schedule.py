"""Lays a graph out as the arrays that the `loop` backend walks (docs/formats.md).

Values live in numbered slots; slot 0 is zero. Columns are taken in stages that reuse the same slots. In a
stage, sums with alike numbers of terms form blocks, and equal blocks form runs, so branches are predictable.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from cse_compiler.base.arrays import Array, number_pairs, owners_of, ranges, starts_of
from cse_compiler.ir.sum_list import SumList

PLUS, MINUS, WEIGHTED = range(3)


@dataclass
class Schedule:
    block: int  # sums in a block
    slots: int = 0
    first_input_slot: int = 1
    stages: list[tuple[int, int, int]] = field(default_factory=list)  # first column, columns, runs
    runs: list[Array] = field(default_factory=list)  # rows of: blocks, plus, minus, weighted, writes y
    items: list[Array] = field(default_factory=list)  # for each block: operand slots, then destinations
    is_row: list[Array] = field(default_factory=list)  # which items are rows of y instead of slots
    weights: list[Array] = field(default_factory=list)
    scales: list[Array] = field(default_factory=list)  # of the rows, in the order that they are written


def schedule(sum_list: SumList, block: int, budget: int, product_uses: int) -> Schedule:
    """A stage should stay within `budget` slots. Products read `product_uses` times get a slot."""
    sum_list, scales = sum_list.without_row_scales()
    sum_list = _with_product_sums(sum_list, product_uses)
    columns, first_row_term = sum_list.columns, sum_list.first_row_term
    cuts, stage_of = _stages(sum_list, budget)
    rows = sum_list.owners[first_row_term:] - sum_list.shared
    term_stage = stage_of[sum_list.sources[first_row_term:]]
    # A visit is one row in one stage. Empty rows get one in the first stage, to write their zero.
    empty = np.flatnonzero(sum_list.lengths[sum_list.shared :] == 0)
    visit_stage, visit_row, visit_of = number_pairs(
        np.concatenate([term_stage, 0 * empty]), np.concatenate([rows, empty])
    )
    visit_of = visit_of[: len(rows)]
    first_stage, last_stage = np.full(sum_list.rows, len(cuts)), np.zeros(sum_list.rows, np.int64)
    np.minimum.at(first_stage, visit_row, visit_stage)
    np.maximum.at(last_stage, visit_row, visit_stage)
    carried = first_stage < last_stage
    carry_slot = np.cumsum(carried)

    result = Schedule(block, first_input_slot=1 + int(carried.sum()))
    layer_of = np.zeros(sum_list.shared, np.int64)
    for number, layer in enumerate(sum_list.layers):
        layer_of[layer] = number
    sum_order = np.lexsort((layer_of, stage_of[columns:]))
    sum_starts = np.searchsorted(stage_of[columns:][sum_order], np.arange(len(cuts)))
    visit_starts = np.searchsorted(visit_stage, np.arange(len(cuts)))
    term_order = np.argsort(visit_of, kind="stable")
    term_starts = starts_of(np.bincount(visit_of, minlength=len(visit_row)))
    slot_of = np.zeros(sum_list.signals, np.int64)

    for stage in range(len(cuts) - 1):
        first, width = int(cuts[stage]), int(cuts[stage + 1] - cuts[stage])
        sums = sum_order[sum_starts[stage] : sum_starts[stage + 1]]
        slot_of[first : first + width] = result.first_input_slot + np.arange(width)
        slot_of[columns + sums] = result.first_input_slot + width + np.arange(len(sums))
        result.slots = max(result.slots, result.first_input_slot + width + len(sums))
        runs = 0
        for layer in np.split(sums, np.flatnonzero(np.diff(layer_of[sums])) + 1):
            terms = sum_list.terms_of(layer)
            owners, operands = owners_of(sum_list.lengths[layer]), slot_of[sum_list.sources[terms]]
            runs += _add_blocks(
                result, slot_of[columns + layer], owners, operands, sum_list.weights[terms], False, None
            )

        visits = np.arange(visit_starts[stage], visit_starts[stage + 1])
        for final in False, True:
            chosen = visits[(last_stage[visit_row[visits]] == stage) == final]
            row, lengths = visit_row[chosen], term_starts[chosen + 1] - term_starts[chosen]
            terms = first_row_term + term_order[ranges(term_starts[chosen], lengths)]
            resumed = np.flatnonzero(
                first_stage[row] < stage
            )  # these add their total so far as one more term
            runs += _add_blocks(
                result,
                row if final else carry_slot[row],
                np.concatenate([resumed, owners_of(lengths)]),
                np.concatenate([carry_slot[row[resumed]], slot_of[sum_list.sources[terms]]]),
                np.concatenate([np.ones(len(resumed), sum_list.weights.dtype), sum_list.weights[terms]]),
                final,
                scales,
            )
        result.stages.append((first, width, runs))
    return result


def _with_product_sums(sum_list: SumList, least_uses: int) -> SumList:
    """Give each popular product a one-term sum, placed just after its operand."""
    scaled = np.flatnonzero(np.abs(sum_list.weights) != 1)
    operands, factors, which = sum_list.products()
    popular = np.bincount(which, minlength=len(factors)) >= least_uses
    if not popular.any():
        return sum_list
    count, sums = int(popular.sum()), sum_list.shared + sum_list.rows
    readers, product = scaled[popular[which]], (np.cumsum(popular) - 1)[which[popular[which]]]
    sources, weights = sum_list.sources.copy(), sum_list.weights.copy()
    sources[readers], weights[readers] = sum_list.columns + sums + product, np.sign(weights[readers])
    extended = replace(
        sum_list,
        rows=0,
        starts=starts_of(np.concatenate([sum_list.lengths, np.ones(count, np.int64)])),
        sources=np.concatenate([sources, operands[popular]]),
        weights=np.concatenate([weights, factors[popular]]),
        tables=None,
    )
    shared = np.concatenate([np.arange(sum_list.shared), sums + np.arange(count)])
    position = np.concatenate([sum_list.columns + np.arange(sum_list.shared), operands[popular]])
    ordered = extended.reordered(shared[np.argsort(position, kind="stable")], np.arange(sum_list.shared, sums))
    return replace(ordered, rows=sum_list.rows)


def _stages(sum_list: SumList, budget: int) -> tuple[Array, Array]:
    """Cut the columns where no shared sum straddles. Returns the cuts, and each signal's stage."""
    columns = sum_list.columns
    low, high = sum_list.column_spans()
    straddling = np.bincount(low + 1, minlength=columns + 1) - np.bincount(high + 1, minlength=columns + 1)
    clean = np.flatnonzero(np.cumsum(straddling) == 0)
    slots_before = starts_of(np.bincount(high, minlength=columns))[clean]
    at = [0]
    while at[-1] < len(clean) - 1:
        left = int(slots_before[-1] - slots_before[at[-1]])
        even_share = -(-left // -(-left // budget))
        reach = int(np.searchsorted(slots_before, slots_before[at[-1]] + even_share, side="right")) - 1
        at.append(max(reach, at[-1] + 1))
    return clean[at], np.searchsorted(clean[at], high, side="right") - 1


def _add_blocks(
    result: Schedule,
    destinations: Array,
    owners: Array,
    operands: Array,
    weights: Array,
    final: bool,
    scales: Array | None,
) -> int:
    """Append independent sums, and return the number of runs that they make."""
    if not len(destinations):
        return 0
    block = result.block
    kinds = np.where(weights == 1, PLUS, np.where(weights == -1, MINUS, WEIGHTED))
    counts = np.bincount(3 * owners + kinds, minlength=3 * len(destinations)).reshape(-1, 3)
    members = min(
        (_blocks(counts, block, grain) for grain in (1, 2, 4, 8)), key=lambda found: _cost(counts[found])
    )
    shapes = counts[members].max(axis=1)
    alike = np.lexsort(shapes.T)
    members, shapes = members[alike], shapes[alike]

    # A block is stored step by step, one item for each member: plus, minus, weighted, then destinations.
    steps = np.column_stack([shapes, np.ones(len(shapes), np.int64)])
    step_starts = starts_of(steps.ravel())[:-1].reshape(-1, 4)
    items = np.zeros((int(steps.sum()), block), np.int64)
    factors = np.zeros(items.shape, weights.dtype)
    order = np.argsort(3 * owners + kinds, kind="stable")
    firsts = starts_of(counts.ravel())[:-1].reshape(-1, 3)
    for lane, member in enumerate(members.T):
        lengths = counts[member].ravel()
        at, terms = (
            ranges(step_starts[:, :3].ravel(), lengths),
            order[ranges(firsts[member].ravel(), lengths)],
        )
        items[at, lane], factors[at, lane] = operands[terms], weights[terms]
    items[step_starts[:, 3]] = destinations[members]
    is_row = np.zeros(items.shape, bool)
    is_row[step_starts[:, 3]] = final

    run_starts = np.flatnonzero(np.diff(shapes, axis=0, prepend=-1).any(axis=1))
    sizes = np.diff(run_starts, append=len(shapes))
    result.runs.append(np.column_stack([sizes, shapes[run_starts], np.full(len(sizes), final)]))
    result.items.append(items.ravel())
    result.is_row.append(is_row.ravel())
    result.weights.append(factors[ranges(step_starts[:, WEIGHTED], shapes[:, WEIGHTED])].ravel())
    if final and scales is not None:
        result.scales.append(scales[destinations[members]].ravel())
    return len(sizes)


def _blocks(counts: Array, block: int, grain: int) -> Array:
    """Group sums with near counts. The last block is filled by repeating a sum, which does no harm."""
    strip = counts[:, PLUS] // grain
    snake = np.where(strip % 2, -1, 1) * counts[:, MINUS]
    order = np.lexsort((counts[:, PLUS], snake, strip, counts[:, WEIGHTED] // grain))
    return np.pad(order, (0, -len(order) % block), mode="edge").reshape(-1, block)


def _cost(counts: Array) -> int:
    return int(counts.max(axis=1).sum())
