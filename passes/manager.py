"""Runs passes, with one hook between them to verify, time and print. Every rewrite goes through here."""

import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, Self, TypeVar

from cse_compiler.base.errors import CompileError, whole_number
from cse_compiler.ir.graph import Graph, as_graph, extent_of
from cse_compiler.passes.base import ArrayPass, Pass
from cse_compiler.passes.pipeline import parse_pipeline

AfterEach = Callable[[str, Any, float], object]  # gets a Graph, or after a model pass a Model


@dataclass(frozen=True)
class Watch:
    """What happens after each pass; see `optimize`."""

    verify: bool = False
    print_after: bool = False
    after_each: AfterEach | None = None


class _Copyable(Protocol):
    def copy(self) -> Self: ...


_Form = TypeVar("_Form", bound=_Copyable)


@dataclass(frozen=True)
class Manager(Generic[_Form]):
    """A graph and the passes that made it. Running more returns a new manager, so a pipeline can branch."""

    original: _Form
    graph: _Form
    seed: int
    watch: Watch
    ran: tuple[str, ...] = ()

    @classmethod
    def start(cls, graph: _Form, seed: int, watch: Watch) -> Self:
        return cls(graph, graph.copy(), whole_number("seed", seed, 0, 2**64 - 1), watch)

    def run_each(self, steps: Iterable[Any], omit_idle: bool = False) -> Self:
        """With `omit_idle`, a pass that found nothing to do leaves no trace."""
        manager = self
        for step in steps:
            began = time.perf_counter()
            result = step.run(manager.graph.copy(), self.seed)
            seconds = time.perf_counter() - began
            if not (manager._is_unchanged(step, result) and omit_idle):
                manager._after(step, result, seconds)
                manager = replace(manager.holding(result), ran=(*manager.ran, str(step)))
        return manager

    def holding(self, graph: _Form) -> Self:
        return replace(self, graph=graph)

    def _after(self, step: Any, graph: _Form, seconds: float) -> None:
        if self.watch.verify:
            self._verify(step, graph)
        self.show(str(step), graph, seconds)

    def show(self, name: str, graph: _Form, seconds: float) -> None:
        if self.watch.print_after:
            print(f"# after {name}\n{self._text(graph)}", file=sys.stderr)
        if self.watch.after_each is not None:
            self.watch.after_each(name, self._for_callback(graph), seconds)

    def _text(self, graph: _Form) -> str:
        return str(graph)

    def _for_callback(self, graph: _Form) -> object:
        return graph.copy()

    def _is_unchanged(self, step: Any, result: _Form) -> bool:
        raise NotImplementedError

    def _verify(self, step: Any, graph: _Form) -> None:
        raise NotImplementedError


class PassManager(Manager[Graph]):
    """For adder graphs."""

    @property
    def passes(self) -> str:
        """Those that ran, as a pipeline."""
        return ",".join(self.ran) or "none"

    def run(self, pipeline: str, omit_idle: bool = False) -> "PassManager":
        return self.run_each(parse_pipeline(pipeline), omit_idle)

    def _is_unchanged(self, step: Pass, result: Graph) -> bool:
        if not isinstance(result, Graph):
            raise CompileError(f"pass {step} returned {type(result).__name__}, not a Graph")
        return result._form is self.graph._form

    def _verify(self, step: Pass, graph: Graph) -> None:
        try:
            graph.verify()
        except CompileError as error:
            raise CompileError(f"after pass {step}: {error}") from error
        if not graph.equivalent_to(self.original):
            raise CompileError(f"pass {step} changed the matrix that the graph computes")


def optimize(
    graph: object,
    passes: str | None = "fast",
    seed: int = 0,
    *,
    verify: bool = False,
    print_after: bool = False,
    after_each: AfterEach | None = None,
) -> Graph:
    """Run passes on an adder graph, and return a new graph that computes the same matrix.

    Args:
        graph: A `Graph`, or a matrix to lower first.
        passes: A preset ("none", "paper", "fast" or "best"), or a list of passes with options in braces, as
            in "shift-add,best{effort=4}". docs/passes.md lists them.
        seed: Of the searches. The same graph, passes and seed give the same result.
        verify: After each pass, check that the graph is well formed and that its matrix is unchanged.
        print_after: Print the graph to stderr after each pass.
        after_each: Is called with the name, the result and the seconds of each pass.

    Example:
        >>> import cse_compiler as cc
        >>> cc.optimize([[1, 1, 0], [1, 1, -1]], "fast").stats().adders
        2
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
