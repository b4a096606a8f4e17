"""The flow from a matrix to code: check, lower, optimise, choose a backend, build."""

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from cse_compiler.compiler.choice import rank
from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.jit.executable import Binary
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.plan import Plan
from cse_compiler.backends.shapes import BACKENDS
from cse_compiler.backends.targets import Target, find_target
from cse_compiler.base.errors import CompileError, advice, option, unknown, whole_number
from cse_compiler.ir.evaluate import flattened, matrix_of
from cse_compiler.ir.graph import Graph, as_graph, extent_of, sum_list_of
from cse_compiler.compiler.kernel import MAX_THREADS, Kernel
from cse_compiler.compiler.number_rules import hides_rounding, kernel_types, runs_faithfully
from cse_compiler.passes.factor_scales import FactorScales
from cse_compiler.passes.manager import check_extent, optimize
from cse_compiler.passes.pipeline import parse_pipeline
from cse_compiler.base.timing import time_in_turn

if TYPE_CHECKING:
    from cse_compiler.backends.objects.object_code import ObjectCode

_WORTH_TIMING = 6  # `tune` skips backends that are estimated this many times slower than the best


def compile(
    T: object,
    dtype: DTypeLike | None = None,
    passes: str | None = None,
    backend: str = "auto",
    target: str = "host",
    batch: int = 1,
    threads: int = 1,
    seed: int = 0,
    *,
    out_dtype: DTypeLike | None = None,
    tune: bool = False,
) -> Kernel:
    """Compile a matrix (array-like or scipy sparse) or a Graph into a function of this process.

    `dtype` is the type of x and `batch` the B to tune for. With `tune`, `auto` times its candidates.
    """
    machine = find_target(target)
    if missing := machine.missing_here():
        raise CompileError(
            f"this CPU cannot run target {target!r}: {missing}; use {option('target', 'host')}, or write an "
            f"object file with {advice('emit()', '`csec compile`')}"
        )
    threads = whole_number("threads", threads, 1, MAX_THREADS)
    request = _Request.of(T, dtype, out_dtype, passes, backend, machine, batch, seed, smallest=False)
    if not (tune and backend == "auto"):
        return _kernel(request.chosen_plan(backend), threads)
    ranking = rank(request.profile, request.job)
    near = [
        name for name, cost in ranking.costs.items() if cost <= _WORTH_TIMING * ranking.costs[ranking.best]
    ]
    kernels = {name: _kernel(request.plan(name, ""), threads) for name in near}
    x = np.ones((request.profile.columns, batch), request.job.x_dtype)
    seconds = time_in_turn({name: (kernel, x) for name, kernel in kernels.items()})
    ranking = ranking.remeasured({name: 1e9 * time for name, time in seconds.items()})
    winner = kernels[ranking.best]
    return Kernel(
        replace(winner._plan, explanation=ranking.explain("measured nanoseconds a call")),
        winner._binary,
        threads,
    )


def emit(
    T: object,
    path: str | os.PathLike[str] | None = None,
    *,
    name: str = "kernel",
    dtype: DTypeLike | None = None,
    out_dtype: DTypeLike | None = None,
    passes: str | None = None,
    backend: str = "auto",
    target: str = "host",
    batch: int = 1,
    smallest: bool = False,
    seed: int = 0,
) -> "ObjectCode":
    """Compile for linking into a C program, for any target. With `path`, also write the files.

    With `smallest`, `auto` builds every backend that fits and keeps the one with the fewest bytes.
    """
    from cse_compiler.backends.objects.header import check_name
    from cse_compiler.backends.objects.object_code import ObjectCode, output_kind

    check_name(name)
    if path is not None:
        output_kind(path)
    request = _Request.of(T, dtype, out_dtype, passes, backend, find_target(target), batch, seed, smallest)

    def build(plan: Plan) -> ObjectCode:
        return ObjectCode(name, plan, _program(plan))

    if smallest and backend == "auto":
        ranking = rank(request.profile, request.job)
        built = {chosen: build(request.plan(chosen, "")) for chosen in ranking.costs}
        ranking = ranking.remeasured(
            {chosen: one.nbytes + one.scratch_bytes for chosen, one in built.items()}
        )
        code = built[ranking.best]
        code._plan = replace(
            code._plan, explanation=ranking.explain("bytes of code, constants and scratch")
        )
    else:
        code = build(request.chosen_plan(backend))
    if path is not None:
        code.save(path)
    return code


def _kernel(plan: Plan, threads: int) -> Kernel:
    return Kernel(plan, Binary.of(_program(plan)), threads)


def _program(plan: Plan) -> Program:
    return BACKENDS[plan.backend].build(plan.sum_list, plan.job)


@dataclass(frozen=True)
class _Request:
    """A checked matrix after the passes that do not depend on the backend."""

    profile: Profile
    job: Job
    passes: tuple[str, ...]
    seed: int

    @classmethod
    def of(
        cls,
        source: object,
        dtype: DTypeLike | None,
        out_dtype: DTypeLike | None,
        passes: str | None,
        backend: str,
        target: Target,
        batch: int,
        seed: int,
        smallest: bool,
    ) -> "_Request":
        if not isinstance(backend, str) or backend not in ("auto", *BACKENDS):
            raise unknown("backend", backend, ["auto", *BACKENDS])
        batch, seed = whole_number("batch", batch, 1), whole_number("seed", seed, 0, 2**64 - 1)
        pipeline = parse_pipeline("none" if passes is None else passes)
        steps, final = tuple(map(str, pipeline)), passes is not None or isinstance(source, Graph)
        check_extent(pipeline, source)
        if backend != "auto" and (
            refusal := BACKENDS[backend].refusal(extent_of(source), final and not steps)
        ):
            raise CompileError(refusal)
        sum_list = sum_list_of(as_graph(source))
        job = Job(*kernel_types(matrix_of(sum_list), dtype, out_dtype), target, batch, smallest)
        if steps:
            sum_list = sum_list_of(optimize(Graph(sum_list), passes, seed))
        elif not final and (backend == "auto" or BACKENDS[backend].takes_scales):
            scales = FactorScales(
                rounded=sum_list.dtype.kind != "f" or hides_rounding(sum_list.dtype, job.y_dtype)
            )
            scaled = scales.rewrite(sum_list, seed)
            sum_list, steps = scaled, (str(scales),) * (scaled is not sum_list)
        if not runs_faithfully(sum_list, job.y_dtype):
            sum_list, steps = flattened(sum_list), (*steps, "flatten")
        return cls(Profile(sum_list, final), job, steps, seed)

    def chosen_plan(self, backend: str) -> Plan:
        """For the backend of this name, or for the one that `auto` estimates to be the fastest."""
        if backend != "auto":
            return self.plan(backend, f"{backend} was asked for")
        ranking = rank(self.profile, self.job)
        return self.plan(ranking.best, ranking.explain("estimated cycles a call"))

    def plan(self, name: str, explanation: str) -> Plan:
        backend, sum_list, passes = BACKENDS[name], self.profile.sum_list, self.passes
        if not self.profile.final and (own := backend.pipeline(self.profile, self.job)) != "none":
            sum_list, passes = sum_list_of(optimize(Graph(sum_list), own, self.seed)), (*passes, own)
        sum_list, last = backend.adapt(sum_list, self.job)
        return Plan(
            sum_list, self.job, name, ",".join([*passes, last] if last else passes) or "none", explanation
        )
