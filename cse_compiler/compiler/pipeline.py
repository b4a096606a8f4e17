"""The one pipeline from a matrix to a plan. Every rewrite in it is a pass that the manager runs.

lower
the user's passes, or factor-scales
flatten         if the kernel's type cannot hold the graph's factors
lift-scales
--- here `auto` ranks the backends, and the pipeline may branch ---
the backend's passes
the proof that the graph computes T
"""

from dataclasses import dataclass, replace

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.plan import Plan
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes import BACKENDS
from cse_compiler.base.errors import CompileError, option
from cse_compiler.compiler.choice import Ranking, rank
from cse_compiler.compiler.number_rules import (
    checked_input_range,
    hides_rounding,
    holds_factors,
    kernel_types,
)
from cse_compiler.compiler.options import Options
from cse_compiler.ir.evaluate import computes, flat_sum_list, matrix_of
from cse_compiler.ir.graph import Graph, extent_of, sum_list_of
from cse_compiler.ir.matrix import Matrix, as_matrix
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.passes.manager import PassManager, Watch, check_extent
from cse_compiler.passes.pipeline import parse_pipeline

_NOTHING_MORE = OutputStage()


@dataclass(frozen=True)
class Prepared:
    """A matrix after the passes that do not depend on the backend."""

    matrix: Matrix
    stage: OutputStage  # what follows T·x; the passes add the scale
    job: Job
    manager: PassManager
    profile: Profile

    @classmethod
    def of(cls, source: object, options: Options, stage: OutputStage = _NOTHING_MORE) -> "Prepared":
        """`source` is a matrix or a Graph."""
        steps = parse_pipeline("none" if options.passes is None else options.passes)
        final = options.passes is not None or isinstance(source, Graph)
        given = Graph(sum_list_of(source)) if isinstance(source, Graph) else source
        check_extent(steps, given)
        if options.backend != "auto":
            _require_room(options.backend, given, final and not steps)

        matrix = matrix_of(sum_list_of(given)) if isinstance(given, Graph) else as_matrix(given)
        job = job_for(matrix, stage, options)
        graph = given if isinstance(given, Graph) else Graph(flat_sum_list(matrix))
        manager = PassManager.start(graph, options.seed, options.watch).run(options.passes or "none")
        manager = manager.holding(Graph(sum_list_of(manager.graph)))
        rounded = hides_rounding(matrix.dtype, job.sum_dtype)
        if not final and (options.backend == "auto" or BACKENDS[options.backend].takes_scales):
            manager = manager.run(f"factor-scales{{rounded={rounded}}}", omit_idle=True)
        if not holds_factors(sum_list_of(manager.graph), matrix, job.sum_dtype):
            manager = manager.run("flatten")
        manager = manager.run("lift-scales", omit_idle=True)
        return cls(matrix, stage, job, manager, Profile(sum_list_of(manager.graph), final))

    def within(self, max_flash: int | None, max_ram: int | None) -> "Prepared":
        return replace(self, job=replace(self.job, max_flash=max_flash, max_ram=max_ram))

    def for_batch(self, batch: int) -> "Prepared":
        """For a further program of a kernel. Whoever watches the passes sees those of the first alone."""
        quiet = replace(self.manager, watch=Watch(self.manager.watch.verify))
        return replace(self, job=replace(self.job, batch=batch), manager=quiet)

    def ranking(self) -> Ranking:
        return rank(self.profile, self.job)

    def chosen_plan(self, backend: str) -> Plan:
        """For the backend of this name, or for the one that `auto` estimates to be the fastest."""
        if backend != "auto":
            return self.plan(backend, f"{backend} was asked for")
        ranking = self.ranking()
        return self.plan(ranking.best, ranking.explain("estimated cycles a call"))

    def plan(self, backend: str, explanation: str = "", last_passes: str | None = None) -> Plan:
        """`last_passes` take the place of the backend's own."""
        last_passes = last_passes or BACKENDS[backend].passes(self.profile, self.job)
        manager = self.manager.run(last_passes, omit_idle=True)
        sum_list, passes = sum_list_of(manager.graph), ",".join(manager.ran) or "none"
        if not computes(sum_list, self.matrix, hides_rounding(self.matrix.dtype, self.job.sum_dtype)):
            raise CompileError(
                f"after the passes {passes}, the graph does not compute T; {option('verify', True)} names "
                "the pass that changed it"
            )
        _require_room(backend, sum_list, final=True)
        own, lifted = self.stage.scale, sum_list.stage.scale
        scale = lifted if own is None else own if lifted is None else own * lifted
        whole = replace(sum_list, stage=self.stage.with_scale(scale))
        if implied := BACKENDS[backend].implied_passes(whole, self.job):
            passes = ",".join([*manager.ran, implied])
            if manager.watch != Watch():  # the emitter has no use for its result
                manager.run(implied)
        return Plan(whole, self.job, backend, passes, explanation)


def program_of(plan: Plan) -> Program:
    return BACKENDS[plan.backend].emit(plan.sum_list, plan.job)


def job_for(matrix: Matrix, stage: OutputStage, options: Options) -> Job:
    types = kernel_types(matrix, stage, options.dtype, options.out_dtype, options.input_range)
    input_range = checked_input_range(options.input_range, types[0])
    job = Job(*types, options.target, int(options.batch), options.smallest, input_range)
    flash, ram = (None if most is None else int(most) for most in (options.max_flash, options.max_ram))
    return replace(job, max_flash=flash, max_ram=ram)


def _require_room(backend: str, source: object, final: bool) -> None:
    if refusal := BACKENDS[backend].refusal(extent_of(source), final):
        raise CompileError(refusal)
