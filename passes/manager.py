"""Runs passes, with one hook between them to verify, time and print. Every rewrite goes through here."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from cse_compiler.base.errors import CompileError, whole_number
from cse_compiler.ir.graph import Graph, as_graph, extent_of
from cse_compiler.passes.base import ArrayPass, Pass
from cse_compiler.passes.pipeline import parse_pipeline

AfterEach = Callable[[str, Graph, float], object]


@dataclass(frozen=True)
class Watch:
    """What happens after each pass; see `optimize`."""

    verify: bool = False
    print_after: bool = False
    after_each: AfterEach | None = None


@dataclass(frozen=True)
class PassManager:
    """A graph and the passes that made it. `run` returns a new manager, so a pipeline can branch."""

    original: Graph
    graph: Graph
    seed: int
    watch: Watch
    ran: tuple[str, ...] = ()

    @classmethod
    def start(cls, graph: Graph, seed: int, watch: Watch) -> "PassManager":
        return cls(graph, graph.copy(), whole_number("seed", seed, 0, 2**64 - 1), watch)

    def run(self, pipeline: str, omit_idle: bool = False) -> "PassManager":
        """With `omit_idle`, a pass that found nothing to do leaves no trace."""
        manager = self
        for step in parse_pipeline(pipeline):
            began = time.perf_counter()
            result = step.run(manager.graph.copy(), self.seed)
            seconds = time.perf_counter() - began
            if not isinstance(result, Graph):
                raise CompileError(f"pass {step} returned {type(result).__name__}, not a Graph")
            if not (omit_idle and result._form is manager.graph._form):
                self._after(str(step), result, seconds)
                manager = replace(manager, graph=result, ran=(*manager.ran, str(step)))
        return manager

    def _after(self, label: str, graph: Graph, seconds: float) -> None:
        if self.watch.verify:
            try:
                graph.verify()
            except CompileError as error:
                raise CompileError(f"after pass {label}: {error}") from error
            if not graph.equivalent_to(self.original):
                raise CompileError(f"pass {label} changed the matrix that the graph computes")
        if self.watch.print_after:
            print(f"# after {label}\n{graph}", file=sys.stderr)
        if self.watch.after_each is not None:
            self.watch.after_each(label, graph.copy(), seconds)


def optimize(
    graph: object,
    passes: str | None = "fast",
    seed: int = 0,
    *,
    verify: bool = False,
    print_after: bool = False,
    after_each: AfterEach | None = None,
) -> Graph:
    """Run `passes` on a graph or a matrix and return a new graph.

    After each pass, `verify` checks the schema and that the matrix is unchanged, `print_after` writes the
    graph to stderr, and `after_each` gets the pass as typed, its result and its seconds.
    """
    pipeline = "none" if passes is None else passes
    check_extent(parse_pipeline(pipeline), graph)
    return (
        PassManager.start(as_graph(graph), seed, Watch(verify, print_after, after_each)).run(pipeline).graph
    )


def check_extent(pipeline: list[Pass], source: object) -> None:
    if built_in := [step for step in pipeline if isinstance(step, ArrayPass)]:
        extent = extent_of(source)
        for step in built_in:
            step.check_extent(extent)
