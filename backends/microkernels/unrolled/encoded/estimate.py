"""What encoded code takes with fewer slots. It is written once, and the other figures follow from that."""

from typing import NamedTuple

import numpy as np

from cse_compiler.backends.codegen.encoders import encoder_for
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.unrolled.encoded.writer import Writer
from cse_compiler.ir.sum_list import SumList

_FEWEST_SLOTS = 8
_SLOT_RATIO = 1.12  # between one choice and the next


class Written(NamedTuple):
    most_slots: int
    cycles: float
    nbytes: float
    stack: int
    scratch: int
    certain: float = 0.85  # the share of its bytes; lower slots may have shorter encodings


def estimates(sum_list: SumList, job: Job, resumes: bool = False) -> list[Written]:
    """With all the slots first. Fewer mean more phases, each of which loads and stores every row's total."""
    phase = encoder_for(job)
    assert phase is not None
    writer = Writer(sum_list, job, phase.most_slots, resumes).write()
    whole, signals = writer.encoder, sum(map(len, writer.phases.signals))
    phase.enter(0)
    cycles, nbytes = phase.cycles, len(phase.code)
    for first in range(0, sum_list.rows, writer.block_rows):
        phase.load_totals(
            totals := phase.registers[: min(writer.block_rows, sum_list.rows - first)], first, job.sum_dtype
        )
        phase.store_totals(totals, first)
    totals_bytes = sum_list.rows * job.sum_dtype.itemsize * (job.y_dtype != job.sum_dtype)
    scratch = totals_bytes + writer.saved_words * whole.word
    found = [Written(whole.most_slots, whole.cycles, len(whole.code), whole.stack_bytes, scratch, 1)]
    slots, first_row_term = writer.slots, sum_list.first_row_term
    blocks = (sum_list.owners[first_row_term:] - sum_list.shared) // writer.block_rows
    place = np.cumsum(sum_list.uses > 0)[sum_list.sources[first_row_term:]] - 1

    def visits(slots: int) -> float:
        """How often all the totals go by. A block that reads nothing in a phase skips it."""
        return np.count_nonzero(np.bincount(place // slots * len(writer.blocks) + blocks)) / len(
            writer.blocks
        )

    while job.counts_bytes and slots > _FEWEST_SLOTS:
        phases = -(-signals // max(_FEWEST_SLOTS, int(slots / _SLOT_RATIO)))
        slots = max(_FEWEST_SLOTS, -(-signals // phases))
        more = max(0, visits(slots) - visits(writer.slots))
        stack = whole.stack_bytes - (writer.slots - slots) * whole.word
        found.append(
            Written(
                slots,
                whole.cycles + more * (phase.cycles - cycles),
                len(whole.code) + more * (len(phase.code) - nbytes),
                stack,
                scratch,
            )
        )
    return found
