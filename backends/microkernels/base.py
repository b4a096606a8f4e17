"""What a microkernel is: one way to run a matrix, which lists candidates for the selector."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.parts import Part
from cse_compiler.backends.profile import Profile
from cse_compiler.base.limits import MAX_DENSE_ENTRIES, Extent

_SHORT_LOOP = 64  # bytes
CYCLES_A_BYTE = 0.2  # a price for `frontier`, so that no candidate spends a kilobyte on a few cycles


@dataclass(frozen=True, kw_only=True, eq=False)
class Candidate:
    """One variant of a microkernel. Its estimates leave out the output stage, which the selector adds.

    Where `passes` change the graph, the selector asks the backend's microkernels again, about the new graph.
    So `emit` is always for the graph at hand, and a candidate that cannot run that has none.
    """

    cycles: float  # of a call on the job's batch
    passes: str = "none"
    emit: Callable[[], Program] | None = None
    constants: float = 0  # bytes of flash that are certain
    code: float = 300  # and those that are a guess
    least_code: float | None = None  # where that guess may be more than three times the truth
    scratch: int = 0
    stack: int = 0  # beyond the usual frames
    handicap: float = 1  # it is taken only if it is this many times as fast as the others
    layout: object = None  # for a caller that builds on this microkernel
    # For the wait states of a part, and for one vector:
    straight_bytes: float = 0  # of code that runs just once
    loop_bytes: float = 0  # of its longest inner loop
    sweeps: int = 0  # how often an outer loop runs through all of its code
    bytes_a_load: float = 1  # of its constants
    stalls: Callable[[Part], float] | None = None  # its own count, in place of those four

    @property
    def flash(self) -> float:
        return self.constants + self.code

    def stalls_on(self, part: Part, job: Job) -> float:
        """The cycles that flash adds to a call."""
        if part.holds_code(self.flash):
            vectors = job.image.vectors if job.image else 1
            return job.batch * job.starts_cold * part.fetch_stalls(self.flash, 0) / vectors
        if self.stalls:
            return job.batch * self.stalls(part)
        cycles, tables = self.cycles / job.batch, min(self.constants, self.flash - self.straight_bytes)
        code = self.flash - tables
        fetched = 0 if part.holds_code(code, tables) else self.straight_bytes
        if job.target.cached_code_bytes < self.loop_bytes:
            fetched += cycles * job.costs.loop_bytes_a_cycle
        fetching = part.fetch_stalls(fetched, cycles)
        if not part.holds_code(self.code):
            fetching += self.sweeps * part.fetch_stalls(self.code, self.code / job.costs.loop_bytes_a_cycle)
        reading = 0 if part.holds_constants(tables, code) else part.read_stalls(tables, self.bytes_a_load)
        if part.prefetches and (fetched or not part.holds_code(_SHORT_LOOP)):
            reading *= job.costs.read_behind_prefetch
        return job.batch * (fetching + reading)

    def likely_cycles(self, job: Job, others: float = 0) -> float:
        """With `others` that never wait. For a bare core, it is the geometric mean over its parts."""
        each = [self.cycles + others + self.stalls_on(part, job) for part in job.target.likely_parts]
        return math.prod(each) ** (1 / len(each)) if each else self.cycles + others


@dataclass(frozen=True)
class Microkernel:
    name: str  # its backend's, then a slash and its own
    summary: str
    candidates: Callable[[Profile, Job], Iterable[Candidate]]  # none if it cannot run the job
    needs_flat: bool = False  # it is asked only about graphs without shared sums
    reads_codes: bool = False  # a big matrix need not be written out term by term
    has_small_form: bool = False  # its emitter heeds `Job.for_size`
    reads_images: bool = False  # in a network it needs no patches
    runs_whole_layers: bool = False  # its tile takes `Job.image`, and its estimates have the output stage
    has_channels_first: bool = False  # in the x and the y of such a tile
    is_interleaved: bool = False  # its lanes run across vectors, so it finishes one row at a time
    # `auto` passes over a microkernel that would keep the user waiting.
    compiles_quickly: Callable[[Profile, Job], bool] = lambda profile, job: True
    # The same for a network as a whole: as many terms as take it about ten seconds. They go to the layers
    # that run most often.
    most_network_terms: float = math.inf

    @property
    def backend(self) -> str:
        return self.name.partition("/")[0]


@dataclass(frozen=True)
class Backend:
    """A family of microkernels."""

    name: str
    # Why it cannot take a matrix, and the way out; or nothing. The flag says that no search follows.
    refusal: Callable[[Extent, bool], str] = lambda extent, final: ""
    takes_scales: bool = True  # it gains from row scales being factored out
    is_yardstick: bool = False  # it is there to be measured against, and `auto` never takes it


def dense_refusal(name: str, entries: int) -> str:
    if entries <= MAX_DENSE_ENTRIES:
        return ""
    return (
        f"backend {name!r} stores every entry, and {entries:,} is over its limit of {MAX_DENSE_ENTRIES:,}; "
        "use 'loop' or 'csr'"
    )


def frontier(candidates: Iterable[Candidate], job: Job, price: float = 0) -> list[Candidate]:
    """Those that no other beats in time, flash and RAM at once; or with no budget, just the fastest.

    Each byte of flash counts as `price` cycles a vector.
    """
    ordered = sorted(candidates, key=lambda one: one.likely_cycles(job) + price * job.batch * one.flash)
    kept: list[Candidate] = []
    for one in ordered if job.counts_bytes else ordered[:1]:
        ram = one.scratch + one.stack
        if not any(other.flash <= one.flash and other.scratch + other.stack <= ram for other in kept):
            kept.append(one)
    return kept
