"""Lays a graph out as the arrays that the `loop` backend walks.

Values live in numbered slots; slot 0 is zero. Columns are taken in phases that reuse the same slots. In a
phase, sums with alike numbers of terms form blocks, and equal blocks form runs, so branches are predictable.

With x0 to x2 in slots 1 to 3, the block of y0 = x0 + x1 - x2 and y1 = x1 - x0 has two plus steps and one
minus step. Slot 0 fills the gap, and the last step names the rows:

    items    1 2 | 2 0 | 3 1 | 0 1
             plus  plus  minus rows
"""

from dataclasses import dataclass, field

import numpy as np

from cse_compiler.base.arrays import Array, number_pairs, owners_of, ranges, starts_of
from cse_compiler.ir.sum_list import SumList

PLUS, MINUS, WEIGHTED = range(3)


@dataclass
class Schedule:
    block: int  # sums in a block
    slots: int = 0
    first_input_slot: int = 1
    phases: list[tuple[int, int, int]] = field(default_factory=list)  # first column, columns, runs
    runs: list[Array] = field(default_factory=list)  # rows of: blocks, plus, minus, weighted, writes y
    items: list[Array] = field(default_factory=list)  # for each block: operand slots, then destinations
    is_row: list[Array] = field(default_factory=list)  # which items are rows of y instead of slots
    weights: list[Array] = field(default_factory=list)


def schedule_of(sum_list: SumList, block: int, budget: int, carry: bool = True) -> Schedule:
    """A phase should stay within `budget` slots.

    With `carry`, a slot takes a row's total from phase to phase. Without, each phase names the row itself.
    """
    columns, first_row_term = sum_list.columns, sum_list.first_row_term
    cuts, phase_of = _phases(sum_list, budget)
    rows = sum_list.owners[first_row_term:] - sum_list.shared
    term_phase = phase_of[sum_list.sources[first_row_term:]]
    # A visit is one row in one phase. Empty rows get one in the first phase, to write their zero.
    empty = np.flatnonzero(sum_list.lengths[sum_list.shared :] == 0)
    visit_phase, visit_row, visit_of = number_pairs(
        np.concatenate([term_phase, 0 * empty]), np.concatenate([rows, empty])
    )
    visit_of = visit_of[: len(rows)]
    first_phase, last_phase = np.full(sum_list.rows, len(cuts)), np.zeros(sum_list.rows, np.int64)
    np.minimum.at(first_phase, visit_row, visit_phase)
    np.maximum.at(last_phase, visit_row, visit_phase)
    carried = (first_phase < last_phase) & carry
    carry_slot = np.cumsum(carried)

    result = Schedule(block, first_input_slot=1 + int(carried.sum()))
    layer_of = np.zeros(sum_list.shared, np.int64)
    for number, layer in enumerate(sum_list.layers):
        layer_of[layer] = number
    sum_order = np.lexsort((layer_of, phase_of[columns:]))
    sum_starts = np.searchsorted(phase_of[columns:][sum_order], np.arange(len(cuts)))
    visit_starts = np.searchsorted(visit_phase, np.arange(len(cuts)))
    term_order = np.argsort(visit_of, kind="stable")
    term_starts = starts_of(np.bincount(visit_of, minlength=len(visit_row)))
    slot_of = np.zeros(sum_list.signals, np.int64)

    for phase in range(len(cuts) - 1):
        first, width = int(cuts[phase]), int(cuts[phase + 1] - cuts[phase])
        sums = sum_order[sum_starts[phase] : sum_starts[phase + 1]]
        slot_of[first : first + width] = result.first_input_slot + np.arange(width)
        slot_of[columns + sums] = result.first_input_slot + width + np.arange(len(sums))
        result.slots = max(result.slots, result.first_input_slot + width + len(sums))
        runs = 0
        for layer in np.split(sums, np.flatnonzero(np.diff(layer_of[sums])) + 1):
            terms = sum_list.terms_of(layer)
            owners, operands = owners_of(sum_list.lengths[layer]), slot_of[sum_list.sources[terms]]
            runs += _add_blocks(
                result, slot_of[columns + layer], owners, operands, sum_list.weights[terms], False
            )

        visits = np.arange(visit_starts[phase], visit_starts[phase + 1])
        for final in False, True:
            chosen = visits[((last_phase[visit_row[visits]] == phase) | (not carry)) == final]
            row, lengths = visit_row[chosen], term_starts[chosen + 1] - term_starts[chosen]
            terms = first_row_term + term_order[ranges(term_starts[chosen], lengths)]
            # These add their total so far as one more term.
            resumed = np.flatnonzero(carried[row] & (first_phase[row] < phase))
            runs += _add_blocks(
                result,
                row if final else carry_slot[row],
                np.concatenate([resumed, owners_of(lengths)]),
                np.concatenate([carry_slot[row[resumed]], slot_of[sum_list.sources[terms]]]),
                np.concatenate([np.ones(len(resumed), sum_list.weights.dtype), sum_list.weights[terms]]),
                final,
            )
        result.phases.append((first, width, runs))
    return result


def _phases(sum_list: SumList, budget: int) -> tuple[Array, Array]:
    """Cut the columns where no shared sum straddles. Returns the cuts, and each signal's phase."""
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
    return len(sizes)


def _blocks(counts: Array, block: int, grain: int) -> Array:
    """Group sums with near counts. The last block is filled by repeating a sum, which does no harm."""
    strip = counts[:, PLUS] // grain
    snake = np.where(strip % 2, -1, 1) * counts[:, MINUS]
    order = np.lexsort((counts[:, PLUS], snake, strip, counts[:, WEIGHTED] // grain))
    return np.pad(order, (0, -len(order) % block), mode="edge").reshape(-1, block)


def _cost(counts: Array) -> int:
    return int(counts.max(axis=1).sum())
