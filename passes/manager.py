"""Runs a pipeline, with one hook between passes to verify, time and print."""

import sys
import time
from collections.abc import Callable

from cse_compiler.passes.base import ArrayPass, Pass
from cse_compiler.passes.pipeline import parse_pipeline

from cse_compiler.base.errors import CompileError, whole_number
from cse_compiler.ir.graph import Graph, as_graph, extent_of


def optimize(
    graph: object,
    passes: str | None = "fast",
    seed: int = 0,
    *,
    verify: bool = False,
    print_after: bool = False,
    after_each: Callable[[str, Graph, float], object] | None = None,
) -> Graph:
    """Run `passes` on a graph or a matrix and return a new graph.

    After each pass, `verify` checks the schema and that the matrix is unchanged, `print_after` writes the
    graph to stderr, and `after_each` gets the pass as typed, its result and its seconds.
    """
    pipeline = parse_pipeline("none" if passes is None else passes)
    seed = whole_number("seed", seed, 0, 2**64 - 1)
    check_extent(pipeline, graph)
    original = as_graph(graph)
    current = original.copy()
    for step in pipeline:
        began = time.perf_counter()
        current = step.run(current.copy(), seed)
        seconds = time.perf_counter() - began
        if not isinstance(current, Graph):
            raise CompileError(f"pass {step} returned {type(current).__name__}, not a Graph")
        if verify:
            _verify(str(step), current, original)
        if print_after:
            print(f"# after {step}\n{current}", file=sys.stderr)
        if after_each is not None:
            after_each(str(step), current, seconds)
    return current


def check_extent(pipeline: list[Pass], source: object) -> None:
    if built_in := [step for step in pipeline if isinstance(step, ArrayPass)]:
        extent = extent_of(source)
        for step in built_in:
            step.check_extent(extent)


def _verify(label: str, graph: Graph, original: Graph) -> None:
    try:
        graph.verify()
    except CompileError as error:
        raise CompileError(f"after pass {label}: {error}") from error
    if not graph.equivalent_to(original):
        raise CompileError(f"pass {label} changed the matrix that the graph computes")
