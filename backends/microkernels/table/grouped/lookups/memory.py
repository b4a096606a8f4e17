"""Tables in memory, one row at a time: correct on every target. The emitter builds and indexes them."""

from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.table.grouped.lookups.base import HALF_WORD, TableLookup


class InMemory(TableLookup):
    @classmethod
    def variants(cls, job: Job) -> list[TableLookup]:
        cost = job.costs.fetch_memory if job.target.vector_bytes else job.costs.scalar_fetch
        return [cls(dtype=job.sum_dtype, entries=32, lanes=1, word=HALF_WORD, bits=5, at_once=6, cost=cost)]

    def codes(self, words: Pointer, shift: int) -> Value:
        return (words[0] >> shift) & (self.entries - 1)
