"""Makes a kernel's programs from graphs. Only the first may search, so the others are quick to build."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.plan import Plan
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes import BACKENDS
from cse_compiler.compiler.choice import objection
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.compiler.repertoire import Emit, Offer, Repertoire, emitter_of
from cse_compiler.ir.graph import Graph
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.passes.manager import PassManager

SEARCHING = ("loop", "unrolled")  # their passes search, unless the graph is final
_MOST_UNROLLED_UNASKED = 3000  # terms, which LLVM compiles in a fraction of a second


class GraphMaker:
    def __init__(self, prepared: Prepared, plan: Plan, threads: int) -> None:
        self._prepared, self._plan, self._threads = prepared, plan, threads
        graph = replace(plan.sum_list, stage=OutputStage(plan.sum_list.stage.scale))
        manager = PassManager.start(Graph(graph), 0, prepared.manager.watch)
        self._first = replace(prepared, manager=manager, profile=Profile(graph, final=True))
        self._unsearched = _without_search(prepared)

    def repertoire(self, backend: str) -> Repertoire:
        """`backend` is the user's word, so it may be "auto"."""
        plan, profile = self._plan, self._prepared.profile
        if BACKENDS[plan.backend].cycles is None or not plan.job.target.vector_bytes:
            return Repertoire.of_one(plan, self._threads)
        made = Repertoire(plan, self._threads)
        made.add(self._offer(plan.backend, plan.job.batch, profile, True), emitter_of(plan))
        made.extend(partial(self._offers, list(BACKENDS) if backend == "auto" else [backend]))
        return made

    def rebuilt(self, offers: list[Offer], options: Options) -> Repertoire:
        made = Repertoire(self._plan, self._threads)
        made.add(offers[0], emitter_of(self._plan))
        for offer in offers[1:]:
            source = self._first
            if not offer.same_graph:
                source = Prepared.of(source.matrix, replace(options, backend=offer.backend), source.stage)
                source = _without_search(source) if offer.backend in SEARCHING else source
            made.add(offer, _emitter(source, offer))
        return made

    def _offers(self, names: list[str], batch: int) -> Iterator[tuple[Offer, Emit]]:
        job, offers = replace(self._plan.job, batch=batch), []
        for name in names:
            source = self._source(name)
            terms = len(source.profile.sum_list.sources)
            is_slow = name == "unrolled" and len(names) > 1 and terms > _MOST_UNROLLED_UNASKED
            if BACKENDS[name].cycles and not is_slow and not objection(BACKENDS[name], source.profile, job):
                offer = self._offer(name, batch, source.profile, source is self._first)
                offers.append((offer, _emitter(source, offer)))
        return iter(sorted(offers, key=lambda offer: offer[0].cycles))

    def _source(self, name: str) -> Prepared:
        if self._prepared.profile.final or (name == self._plan.backend and name in SEARCHING):
            return self._first
        return self._unsearched if name in SEARCHING else self._prepared

    def _offer(self, name: str, batch: int, profile: Profile, same_graph: bool) -> Offer:
        model = BACKENDS[name].cycles
        assert model is not None
        cycles = {
            one: max(1.0, float(model(profile, replace(self._plan.job, batch=one)))) for one in {1, batch}
        }
        return Offer(name, batch, min(cycles[batch], 1e29), min(cycles[1], 1e29), same_graph)


def _without_search(prepared: Prepared) -> Prepared:
    return replace(prepared, profile=replace(prepared.profile, final=True))


def _emitter(source: Prepared, offer: Offer) -> Emit:
    """The passes run only once the program is wanted."""
    plan = cache(lambda: source.for_batch(offer.batch).plan(offer.backend))

    def emit(rows: slice | None) -> Program | None:
        return emitter_of(plan())(rows)

    return emit
