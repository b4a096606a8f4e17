"""Finds the fastest object that fits a budget, judged on built bytes.

Backends read the job's limits and estimate their own size, so the first candidate mostly fits. One that turns
out too big is asked again with lower limits, and queues anew by its cycles. Last come each backend's leanest
forms, which do not depend on the limit that they lower: the least that an error names therefore fits.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

from cse_compiler.backends.job import Job
from cse_compiler.backends.objects.object_code import ObjectCode
from cse_compiler.backends.shapes import BACKENDS
from cse_compiler.base.errors import CompileError, option
from cse_compiler.compiler.budget import Budget, Size
from cse_compiler.compiler.candidates import Builder, Candidate
from cse_compiler.compiler.choice import Ranking
from cse_compiler.compiler.pipeline import Prepared, program_of

_RETRIES = 3
_SMALLEST_SLOWDOWN = 1.3  # not every cost model knows what `smallest` gives up
_WORTH_A_BUILD = 1.01
_AS_NEAR = 1.02  # where nothing fits, so few bytes more do not outweigh speed


def fitted(prepared: Prepared, backend: str, name: str) -> ObjectCode:
    """The object of this backend, or of the best one for `auto`, within the job's limits."""
    given = Budget.of(prepared.job)
    budget = budget_of_auto(prepared) if backend == "auto" else given
    if not budget.is_set and not (backend == "auto" and prepared.job.smallest):
        plan = prepared.chosen_plan(backend)
        return ObjectCode(name, plan, program_of(plan))
    search = Search(prepared.within(*budget), backend, name)
    chosen = search.smallest() if backend == "auto" and prepared.job.smallest else search.fastest()
    if chosen is None and given.is_set:
        kind = "kernel" if backend == "auto" else f"kernel of backend {backend!r}"
        least = budget.least_that_would(search.leanest_sizes())
        raise CompileError(f"no {kind} fits in {budget}; the least that would do is {least}")
    if chosen is None:
        chosen = search.nearest()
        warnings.warn(
            f"no kernel fits in the default budget of {budget}; the nearest takes {chosen.size}. Set "
            f"{option('max_flash')} or {option('max_ram')} to get the fastest that fits your board",
            stacklevel=3,
        )
    search.builder.show_passes(chosen)
    explanation = search.explain(chosen) if backend == "auto" else f"{backend} was asked for"
    chosen.built._plan = replace(chosen.built._plan, explanation=explanation)
    return chosen.built


def budget_of_auto(prepared: Prepared) -> Budget:
    job, given = prepared.job, Budget.of(prepared.job)
    if given.is_set or job.smallest or not job.target.is_microcontroller:
        return given
    return Budget.default(prepared.profile.rows, prepared.profile.columns)


class Search:
    def __init__(
        self,
        prepared: Prepared,
        backend: str,
        name: str,
        builder: Builder | None = None,
        ranking: Ranking | None = None,
    ) -> None:
        self.prepared, self.budget = prepared, Budget.of(prepared.job)
        self.builder = builder or Builder(prepared, name)
        self.is_auto = backend == "auto"
        self.ranking = (ranking or prepared.ranking()) if self.is_auto else Ranking({backend: 1}, {})
        self.waiting = [Candidate(one, prepared.job, cycles) for one, cycles in self.ranking.costs.items()]
        self.tried: list[Candidate] = []

    def next_that_fits(self) -> Candidate | None:
        while self.waiting:
            one = min(self.waiting, key=lambda one: one.cycles)
            self.waiting.remove(one)
            self.tried.append(one)
            if self.builder.fits(one, self.budget):
                return one
            self.waiting += self._successors(one)
        return None

    def fastest(self) -> Candidate | None:
        """A backend that took its code for bigger than it is gets the flash that it left over."""
        best, room = self.next_that_fits(), self.budget.flash
        if best is None or room is None or best.retries or not (estimate := BACKENDS[best.backend].cycles):
            return best
        before = best.cycles if self.is_auto else estimate(self.prepared.profile, best.job)
        for spare in (room - best.size.flash) * 7 // 8, (room - best.size.flash) // 2:
            job = replace(best.job, max_flash=room + spare)
            bolder = Candidate(best.backend, job, estimate(self.prepared.profile, job))
            if bolder.cycles * _WORTH_A_BUILD > before:
                break
            if self.builder.fits(bolder, self.budget):
                return bolder
        return best

    def smallest(self) -> Candidate | None:
        return min(iter(self.next_that_fits, None), key=_bytes_in_all, default=None)

    def leanest_sizes(self) -> list[Size]:
        return [one.size for one in self._leanest()]

    def leanest(self) -> Candidate:
        """After a search in vain: the one that passes the limit on RAM least, and then that on flash."""
        return min(self._leanest(), key=lambda one: (*self.budget.excess(one.size)[::-1], one.cycles))

    def _leanest(self) -> list[Candidate]:
        def is_no_worse(size: Size, other: Size) -> bool:
            return Budget(*self.budget.excess(other)).holds(self.budget.excess(size))

        leanest = [one for one in self.tried if one.is_leanest]
        return self._measured(leanest, beats=is_no_worse)

    def nearest(self) -> Candidate:
        def is_nearer(size: Size, other: Size) -> bool:
            broken, factor = self.budget.distance(size)
            return (broken, factor * _AS_NEAR) < self.budget.distance(other)

        measured = self._measured(self.tried, beats=is_nearer)
        near = [one for one in measured if not any(is_nearer(other.size, one.size) for other in measured)]
        return min(near, key=lambda one: one.cycles)

    def explain(self, chosen: Candidate) -> str:
        by_bytes = self.prepared.job.smallest
        cost: Callable[[Candidate], float] = _bytes_in_all if by_bytes else lambda one: one.cycles
        costs, left_out = {chosen.backend: cost(chosen)}, dict(self.ranking.left_out)
        for one in sorted(
            (one for one in self.tried + self.waiting if self.budget.holds(one.size)), key=cost
        ):
            costs.setdefault(one.backend, cost(one))
        for one in self.tried:
            if one.backend not in costs:
                left_out[one.backend] = f"over the budget, with at least {one.size}"
        unit = "bytes of code, constants and scratch" if by_bytes else "estimated cycles a call"
        within = "within" if self.budget.holds(chosen.size) else "of those nearest to"
        return Ranking(costs, left_out).explain(
            f"{unit} {within} {self.budget}" if self.budget.is_set else unit
        )

    def _measured(self, candidates: list[Candidate], beats: Callable[[Size, Size], bool]) -> list[Candidate]:
        """Builds on the most promising one, until every other is measured or beaten by one that is."""
        while True:
            measured = [one for one in candidates if one.is_measured]
            hopeful = [
                one
                for one in candidates
                if not one.is_measured and not any(beats(other.size, one.size) for other in measured)
            ]
            if not hopeful:
                return measured
            self.builder.refine(min(hopeful, key=lambda one: one.size))

    def _successors(self, missed: Candidate) -> list[Candidate]:
        """What may fit where `missed` did not."""
        if missed.is_leanest:
            return []
        job, (flash, ram) = missed.job, self.budget
        if missed.retries < _RETRIES and missed.code is not None:
            # The backend took its code for smaller than it is, by an unknown amount. Each try steps further.
            lowered = [
                most and max(0, most - (over and over + (32 << 2 * missed.retries)))
                for most, over in zip(Budget.of(job), self.budget.excess(missed.size), strict=True)
            ]
            return [self._variant(missed, replace(job, max_flash=lowered[0], max_ram=lowered[1]), False)]
        limits: list[tuple[int | None, int | None]] = [(0, ram)] if flash is not None else []
        limits += [(flash, 0)] if ram is not None else []
        limits += [(0, 0)] if len(limits) == 2 else []
        return [
            self._variant(missed, replace(job, max_flash=most[0], max_ram=most[1], smallest=smallest), True)
            for most in limits
            for smallest in sorted({job.smallest, True})
        ]

    def _variant(self, missed: Candidate, job: Job, is_leanest: bool) -> Candidate:
        estimate = BACKENDS[missed.backend].cycles
        cycles = max(missed.cycles, estimate(self.prepared.profile, job) if estimate else 0)
        if job.smallest and not missed.job.smallest:
            cycles = max(cycles, missed.cycles * _SMALLEST_SLOWDOWN)
        return Candidate(missed.backend, job, cycles, missed.retries + 1, is_leanest)


def _bytes_in_all(one: Candidate) -> float:
    return one.built.nbytes + one.built.scratch_bytes
