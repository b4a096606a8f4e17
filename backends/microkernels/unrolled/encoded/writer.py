"""Writes a graph through an encoder, in time linear in the terms.

Each phase first fills the slots with its inputs and shared sums. Then the rows go by in blocks whose totals
are in registers, and a block loads each slot that it needs once.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np

from cse_compiler.backends.codegen.encoders import encoder_for
from cse_compiler.backends.codegen.encoders.base import Area
from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels.unrolled.encoded.phases import phases_of
from cse_compiler.ir.sum_list import SumList

_Term = tuple[int, int, int, int, int]  # phase, block, signal, weight, row within the block


class Writer:
    """With `resumes`, it adds to the totals that it finds."""

    def __init__(self, sum_list: SumList, job: Job, most_slots: int, resumes: bool = False) -> None:
        encoder = encoder_for(job)
        assert encoder is not None
        self.sum_list, self.job, self.encoder = sum_list, job, encoder
        self.phases = phases_of(sum_list, most_slots)
        self.slots = max(map(len, self.phases.signals), default=0)
        self.starts, self.sources = sum_list.starts.tolist(), sum_list.sources.tolist()
        self.weights = sum_list.weights.astype(np.int64).tolist()
        self.product = encoder.registers[-1]
        has_products = np.any(np.abs(sum_list.weights[sum_list.first_row_term :]) != 1)
        self.block_rows = len(encoder.registers) - int(has_products)
        self.slot_of: dict[int, int] = {}  # by signal, in this phase
        self.held: dict[int, int] = {}  # by register, least recently used first: a signal, or -1
        self.saved: dict[int, int] = {}  # by signal: its word in Area.SAVED
        self.saved_words = 0
        self.free: list[int] = []
        self.blocks = range(-(-sum_list.rows // self.block_rows))
        self.started = set(self.blocks if resumes else ())

    @property
    def adders(self) -> int:
        """A row's first term is an addition too, since its total starts at zero."""
        return len(self.sources) - int(np.count_nonzero(self.sum_list.lengths[: self.sum_list.shared]))

    def write(self) -> "Writer":
        sum_list, phases = self.sum_list, self.phases
        self.encoder.enter(self.slots)
        terms = {phase: list(run) for phase, run in groupby(self._row_terms(), itemgetter(0))}
        expiring = defaultdict(list)
        for phase, signals in enumerate(phases.signals):
            reads = Counter(term[2] for term in terms.get(phase, ()))
            by_use = sorted(signals, key=reads.__getitem__, reverse=True)  # low slots have shorter encodings
            self.slot_of = {signal: slot for slot, signal in enumerate(by_use)}
            self.held = dict.fromkeys(self.encoder.registers, -1)
            for signal in signals:
                register = self._compute(signal)
                self.encoder.store_slot(register, self.slot_of[signal])
                if signal >= sum_list.columns and phases.last_phase[signal] > phase:
                    self._save(signal, register)
                    expiring[int(phases.last_phase[signal])].append(signal)
            self.free += [self.saved.pop(signal) for signal in expiring.pop(phase, ())]
            for block, run in groupby(terms.get(phase, ()), itemgetter(1)):
                self._sweep(block, list(run))
        for block in self.blocks:
            if block not in self.started:
                self._sweep(block, [])
        self.encoder.leave()
        return self

    def finish(self, program: Program, before: Program | None = None) -> Program:
        """Makes `program` call the written code; and first, if it resumes, the one that it continues."""
        main, encoder, rows = program.main, self.encoder, self.sum_list.rows
        totals = main.row_totals(rows)(0)
        if before:
            main.call(before.main.raw, main.x, totals, main.data, main.scratch_base, 1, 1)
        program.executed_adders = self.adders + (before.executed_adders if before else 0)
        saved = main.scratch(main.dtype, self.saved_words)
        slots = main.scratch(main.dtype, 0 if encoder.slots_on_stack else self.slots)
        main.call(encoder.function(program.module, f"{main.raw.name}.sums"), main.x, totals, saved, slots)
        main.store_totals(totals, rows, 1)
        return program.finish()

    def _row_terms(self) -> list[_Term]:
        sum_list, first = self.sum_list, self.sum_list.first_row_term
        signals, weights = sum_list.sources[first:], sum_list.weights[first:].astype(np.int64)
        blocks, rows = np.divmod(sum_list.owners[first:] - sum_list.shared, self.block_rows)
        phases = self.phases.phase_of[signals]
        order = np.lexsort((np.abs(weights), signals, blocks, phases))
        return list(
            zip(*(part[order].tolist() for part in (phases, blocks, signals, weights, rows)), strict=True)
        )

    def _sweep(self, block: int, terms: Sequence[_Term]) -> None:
        encoder, first = self.encoder, block * self.block_rows
        totals = encoder.registers[: min(self.block_rows, self.sum_list.rows - first)]
        if block in self.started:
            encoder.load_totals(totals, first, self.job.sum_dtype)
        else:
            self.started.add(block)
            for total in totals:
                encoder.constant(total, 0)
        for signal, run in groupby(terms, itemgetter(2)):
            readers, slot = [(weight, totals[row]) for *_, weight, row in run], self.slot_of[signal]
            if len(readers) == 1 and abs(readers[0][0]) == 1:
                encoder.add_slot(readers[0][1], slot, readers[0][0] < 0)
                continue
            encoder.load_slot(encoder.operand, slot)
            size, held = 1, encoder.operand
            for weight, total in readers:
                if abs(weight) != size:
                    self._next_product(held, size, abs(weight))
                    size, held = abs(weight), self.product
                encoder.add(total, total, held, weight < 0)
        encoder.store_totals(totals, first)

    def _next_product(self, held: int, size: int, wanted: int) -> None:
        """`held` has size × the operand. Sizes come in rising order, so one addition often gives the next."""
        encoder = self.encoder
        if wanted in (size + 1, 2 * size):
            encoder.add(self.product, held, encoder.operand if wanted == size + 1 else held)
        else:
            encoder.multiply(self.product, encoder.operand, wanted)

    def _compute(self, signal: int) -> int:
        """Returns the register that holds it."""
        encoder, owner = self.encoder, signal - self.sum_list.columns
        if owner < 0:
            result = self._claim(signal)
            encoder.load(result, Area.X, signal, self.job.x_dtype)
            return result
        span = slice(self.starts[owner], self.starts[owner + 1])
        terms = sorted(
            zip(self.weights[span], self.sources[span], strict=True), key=lambda term: term[0] != 1
        )
        result = self._claim(signal)
        if not terms:
            encoder.constant(result, 0)
            return result
        (weight, source), *others = terms
        so_far = self._fetch(source)
        if weight != 1 or not others:
            encoder.multiply(result, so_far, weight)
            so_far = result
        for weight, source in others:
            operand = self._fetch(source)
            if abs(weight) != 1:
                factor, operand = operand, self._claim(-1)
                encoder.multiply(operand, factor, abs(weight))
            encoder.add(result, so_far, operand, weight < 0)
            so_far = self._touch(result, signal)
        return result

    def _fetch(self, signal: int) -> int:
        for register, held in self.held.items():
            if held == signal:
                return self._touch(register, signal)
        register = self._claim(signal)
        if signal in self.slot_of:
            self.encoder.load_slot(register, self.slot_of[signal])
        elif signal in self.saved:
            self.encoder.load(register, Area.SAVED, self.saved[signal], self.job.sum_dtype)
        else:
            self.encoder.load(register, Area.X, signal, self.job.x_dtype)
        return register

    def _claim(self, signal: int) -> int:
        return self._touch(next(iter(self.held)), signal)

    def _touch(self, register: int, signal: int) -> int:
        del self.held[register]
        self.held[register] = signal
        return register

    def _save(self, signal: int, register: int) -> None:
        if not self.free:
            self.free.append(self.saved_words)
            self.saved_words += 1
        self.saved[signal] = self.free.pop()
        self.encoder.store(register, Area.SAVED, self.saved[signal])
