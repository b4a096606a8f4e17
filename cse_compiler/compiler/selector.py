"""The one place where a microkernel is chosen, be it for a batch, for a budget or for a layer of a network.

The selector lists the candidates of every microkernel that the user's `backend` allows. They do not depend on
any limit. At first it knows only their estimates, and it looks closer only at the one that it would take:

1. If that candidate asks for passes, they run, and the candidates for the new graph take its place.
2. If its size matters, it is built and measured.

Either step may show it to be worse than it seemed, so the selector then chooses again. Say that 3,000 bytes
are allowed, and that the candidates are:

    A    900 cycles    at least 5,000 bytes
    B  1,200 cycles    about 2,900 bytes
    C  1,500 cycles    about 2,000 bytes, after the pass group-columns

A is never built. B is, and has 3,100 bytes. So C's pass runs, and C is built, fits and is taken.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from cse_compiler.backends.microkernels import BACKENDS, microkernels_named
from cse_compiler.backends.microkernels.base import Candidate, Microkernel
from cse_compiler.base.errors import CompileError, option
from cse_compiler.compiler.budget import Size
from cse_compiler.compiler.choice import Choice
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.ir.code_matrix import CodeMatrix

Build = Callable[[Choice], tuple[Any, Size]]
Fits = Callable[[Size], bool]

_SMALL_FORM_HANDICAP = 1.3  # few estimates know what `Job.for_size` gives up
_HUGE_GRAPH = 2**23  # terms
_WORTH_A_HUGE_GRAPH = 2  # how much faster code must be to repay writing them all out
_FLASH_NOISE, _STACK_NOISE = 32, 24  # bytes by which a microkernel's error varies among its candidates


class Selector:
    def __init__(self, prepared: Prepared, backend: str, build: Build | None = None) -> None:
        """`build` is needed only where sizes are asked about."""
        self.prepared, self.backend, self._build = prepared, backend, build
        self._allowed = microkernels_named(backend)
        self._errors: dict[object, Size] = {}  # of the last build's estimate, for each `_kind` of choice
        self.left_out: dict[str, str] = {}  # backends, with the reason
        self.choices = self._listed(prepared, self._for_auto() if backend == "auto" else self._allowed)
        if backend != "auto" and not self.choices:  # it cannot run the user's sums, so they have to go
            self.choices = self._listed(prepared.with_job(may_regroup=True), self._allowed)

    def least_rank(self) -> float:
        return min(one.rank for one in self._nonempty())

    def fastest(self, among: Callable[[Choice], bool] = lambda one: True) -> Choice:
        """With no regard to size, so nothing is built."""
        while not (choice := min(filter(among, self._nonempty()), key=lambda one: one.rank)).is_ready:
            self.refine(choice)
        return choice

    def fastest_that(self, fits: Fits) -> Choice | None:
        """Those that are expected to be too big are tried too, but only if nothing else fits."""
        while possible := [one for one in self._nonempty() if fits(one.bound)]:
            likely = [one for one in possible if fits(self.expected(one))]
            if (choice := min(likely or possible, key=lambda one: one.rank)).size is not None:
                return choice
            self.refine(choice)
        return None

    def smallest(self, measure: Callable[[Size], Any], fits: Fits = lambda size: True) -> Choice | None:
        """Builds on until every other choice is known to be no smaller."""
        while possible := [one for one in self._nonempty() if fits(one.bound)]:
            if (choice := min(possible, key=lambda one: (measure(one.bound), one.rank))).size is not None:
                return choice
            self.refine(choice)
        return None

    def build_all(self, fits: Fits) -> None:
        """Until each choice is built, or is known not to fit."""
        while unbuilt := [one for one in self.choices if one.size is None and fits(one.bound)]:
            self.refine(unbuilt[0])

    def expected(self, choice: Choice, hopeful: bool = True) -> Size:
        """Its estimated size, corrected by the error of the last build of its kind.

        Before any such build, `hopeful` errs on the small side, so that a near miss still gets a try.
        """
        if choice.size is not None:
            return choice.bound
        (flash, scratch, stack), error = choice.estimate, self._errors.get(_kind(choice))
        if error is None:
            return Size((flash + choice.least.flash) // 2 if hopeful else flash, scratch, stack)
        return Size(
            max(choice.least.flash, flash + error.flash - _FLASH_NOISE),
            scratch + max(0, error.scratch),
            stack + max(0, error.stack - _STACK_NOISE),
        )

    def refine(self, choice: Choice) -> None:
        """The next step towards knowing it: run its passes, or else build it."""
        if not choice.is_ready:
            return self._run_passes(choice)
        assert self._build is not None
        choice.built, choice.size = self._build(choice)
        error = Size(*(true - guess for true, guess in zip(choice.size, choice.estimate, strict=True)))
        for one in filter(None, (choice, choice.origin)):
            self._errors[_kind(one)] = error

    def explain(
        self,
        chosen: Choice,
        unit: str = "estimated cycles a call",
        fits: Fits | None = None,
        cost: Callable[[Choice], float] = lambda one: one.cycles,
    ) -> str:
        """The best figure of each backend; or why it lost, if that figure does not say."""
        if self.backend != "auto":
            return f"{self.backend} was asked for"
        costs, left_out = {chosen.microkernel.backend: cost(chosen)}, dict(self.left_out)
        sizes = {one: self.expected(one, hopeful=False) for one in self.choices}
        for one in sorted(self.choices, key=cost):
            if (fits is None or fits(sizes[one])) and cost(one) >= cost(chosen):
                costs.setdefault(one.microkernel.backend, cost(one))
        for one in sorted(sizes, key=sizes.__getitem__, reverse=True):
            if one.microkernel.backend not in costs:
                over = fits and not fits(sizes[one]) and f"over the budget, with about {sizes[one]}"
                left_out[one.microkernel.backend] = over or _why_behind(one)
        return explanation(unit, costs, left_out)

    def _nonempty(self) -> list[Choice]:
        if not self.choices:
            raise CompileError(
                f"microkernel {self.backend!r} cannot run this matrix with these options; "
                f"use {option('backend', self._allowed[0].backend)}"
            )
        return self.choices

    def _for_auto(self) -> list[Microkernel]:
        """The microkernels that `auto` weighs. For the others, `left_out` gets the reason."""
        profile, job, kept = self.prepared.profile, self.prepared.job, []
        for one in self._allowed:
            if refusal := BACKENDS[one.backend].refusal(profile.extent, not job.may_search):
                self.left_out[one.backend] = refusal.partition(";")[0]
            elif not one.compiles_quickly(profile, job):
                self.left_out[one.backend] = "too slow to compile for this matrix"
            elif job.network_terms > one.most_network_terms:
                self.left_out[one.backend] = "too slow to compile for this many layers"
            else:
                self.left_out.setdefault(one.backend, "it would not run the graph's shared sums")
                kept.append(one)
        return kept

    def _listed(self, prepared: Prepared, microkernels: list[Microkernel]) -> list[Choice]:
        choices = [choice for one in microkernels for choice in _choices_of(prepared, one)]
        for backend in {choice.microkernel.backend for choice in choices}:
            self.left_out.pop(backend, None)
        return choices

    def _run_passes(self, choice: Choice) -> None:
        """Runs them once for all choices that ask for them, and replaces those by the new graph's."""
        before, passes, backend = choice.prepared, choice.candidate.passes, choice.microkernel.backend
        peers = (one for one in self.choices if one.prepared is before and one.microkernel.backend == backend)
        alike = [one for one in peers if one.candidate.passes == passes]
        has_just_run = before.manager.ran[-1:] == (passes,)
        if has_just_run or (after := before.after(passes)) is before:
            successors = [one for one in alike if one.candidate.emit]
            for one in successors:
                one.is_ready = True
        else:
            successors = self._listed(after, [one for one in self._allowed if one.backend == backend])
            _inherit(successors, alike)
        gone = set(alike)
        self.choices = [one for one in self.choices if one not in gone] + successors


def explanation(unit: str, costs: dict[str, float], left_out: dict[str, str]) -> str:
    """`costs` begins with the chosen backend."""
    lines = [f"{next(iter(costs))} has the fewest {unit}:"]
    lines += [f"  {name:<10}{cost:>14,.0f}" for name, cost in costs.items()]
    lines += [f"  {name:<10}left out: {reason}" for name, reason in left_out.items()]
    return "\n".join(lines)


def _why_behind(choice: Choice) -> str:
    """For one that lost though its own figure is the better."""
    target, reason = choice.prepared.job.target, "ahead by less than its estimate may be off"
    return f"{reason}, or only without wait states" if target.likely_parts and not target.part else reason


def _choices_of(prepared: Prepared, microkernel: Microkernel) -> Iterator[Choice]:
    profile, job = prepared.profile, prepared.job
    if microkernel.needs_flat and not profile.is_flat:
        if job.may_regroup or not profile.shares_sums:
            passes = "flatten{keep-scales=true}" if BACKENDS[microkernel.backend].takes_scales else "flatten"
            # It has no estimate before that has run, so it goes first.
            unknown = Candidate(cycles=0, passes=passes, code=0)
            yield replace(Choice.of(prepared, microkernel, unknown), cycles=0)
        return
    is_huge = isinstance(profile.graph, CodeMatrix) and profile.terms > _HUGE_GRAPH
    for for_size in (False, True) if job.counts_bytes and microkernel.has_small_form else (False,):
        for candidate in microkernel.candidates(profile, replace(job, for_size=for_size)):
            choice = Choice.of(prepared, microkernel, candidate)
            choice.handicap *= _SMALL_FORM_HANDICAP if for_size else 1
            choice.handicap *= _WORTH_A_HUGE_GRAPH if is_huge and not microkernel.reads_codes else 1
            yield choice


def _inherit(successors: list[Choice], origins: list[Choice]) -> None:
    """Hands what was known of the choices before the passes on to those after them."""
    origin, least_flash = min(origins, key=lambda one: one.rank), min(one.least.flash for one in origins)
    # A host's cost models are fitted to the graph before the passes, so the best successor keeps that figure.
    keeps_figure = successors and origin.cycles and not origin.prepared.job.target.is_microcontroller
    factor = origin.rank / min(one.rank for one in successors) if keeps_figure else 1
    for one in successors:
        one.origin, one.cycles = origin, one.cycles * factor
        one.least = one.least._replace(flash=max(one.least.flash, least_flash))


def _kind(choice: Choice) -> object:
    """Choices of one kind come from one formula, so their estimates err alike."""
    return choice.prepared, choice.microkernel.name, choice.is_ready
