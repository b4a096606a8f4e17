"""The one pipeline from a matrix to a proved graph. Every rewrite in it is a pass that the manager runs.

lower
the user's passes, or factor-scales
flatten         if the kernel's type cannot hold the graph's factors
lift-scales
--- here the selector lists the candidates, and the pipeline may branch ---
the passes that a candidate asks for
the proof that the graph computes T

Verilog has passes of its own in the middle, and goes on from the proved graph; see hardware.py.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels import BACKENDS
from cse_compiler.backends.plan import Plan
from cse_compiler.backends.profile import Profile
from cse_compiler.base.errors import CompileError, option
from cse_compiler.compiler.budget import Size
from cse_compiler.compiler.lowering import lowered
from cse_compiler.compiler.number_rules import hides_rounding, holds_factors
from cse_compiler.compiler.options import Options
from cse_compiler.ir.code_matrix import CodeMatrix
from cse_compiler.ir.forms import form_computes, written_out
from cse_compiler.ir.graph import Graph, extent_of, form_of
from cse_compiler.ir.matrix import Matrix
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.passes.manager import PassManager, Watch, check_extent
from cse_compiler.passes.pipeline import parse_pipeline

_NOTHING_MORE, _NO_BYTES = OutputStage(), Size(0, 0, 0)
_Shown = tuple[str, Graph, float]  # what a watcher gets after a pass


@dataclass(frozen=True, eq=False)
class Prepared:
    """A matrix at some point of the pipeline, with its job."""

    matrix: Matrix | CodeMatrix
    job: Job
    manager: PassManager
    profile: Profile
    unshown: tuple[_Shown, ...] = ()  # passes of a branch that may not be taken
    # What a network spends on feeding it vectors, unless the microkernel reads the image in place.
    feeding_cycles: float = 0
    feeding_size: Size = _NO_BYTES

    @classmethod
    def of(cls, source: object, options: Options, stage: OutputStage = _NOTHING_MORE) -> "Prepared":
        """Up to where the selector takes over. `source` is a matrix or a Graph, and `stage` follows T·x."""
        steps = parse_pipeline("none" if options.passes is None else options.passes)
        is_free = options.passes is None and not isinstance(source, Graph)
        backend = BACKENDS.get(options.backend.partition("/")[0])
        given = Graph(form_of(source)) if isinstance(source, Graph) else source
        check_extent(steps, given)
        if backend and (refusal := backend.refusal(extent_of(given), not is_free and not steps)):
            raise CompileError(refusal)

        matrix, form, job = lowered(given, stage, options)
        manager = PassManager.start(Graph(form), options.seed, options.watch).run_each(steps)
        if is_free and (backend is None or backend.takes_scales):
            rounded = hides_rounding(matrix.dtype, job.sum_dtype)
            manager = manager.run(f"factor-scales{{rounded={rounded}}}", omit_idle=True)
        if isinstance(form := form_of(manager.graph), CodeMatrix) and form.row_factors is not None:
            form = written_out(form)  # its weights are no codes, and microkernels would take them for such
        manager = manager.holding(Graph(form))
        if not holds_factors(form, matrix, job.sum_dtype):
            manager = manager.run("flatten")
        manager = manager.run("lift-scales", omit_idle=True)
        job = replace(job, may_regroup=is_free, may_search=is_free)
        return cls(matrix, job, manager, Profile(form_of(manager.graph), stage))

    def with_job(self, **changes: Any) -> "Prepared":
        return replace(self, job=replace(self.job, **changes))

    def after(self, passes: str) -> "Prepared":
        """Just itself if the passes find nothing to do. Otherwise the new graph's shared sums are to stay."""
        manager, shown = self.profile.remembered(passes, partial(self._quietly, passes, omit_idle=True))
        if not shown:
            return self
        profile = self.profile.remembered(
            (Profile, passes), lambda: Profile(form_of(manager.graph), self.profile.stage)
        )
        job = replace(self.job, may_regroup=False, may_search=False)
        return replace(self, job=job, manager=manager, profile=profile, unshown=self.unshown + shown)

    def marked(self, name: str) -> "Prepared":
        """After a pass that changes no graph, and is there to be seen in the pipeline."""
        manager, shown = self._quietly(name, omit_idle=False)
        return replace(self, manager=manager, unshown=self.unshown + shown)

    def show_passes(self) -> None:
        """Whoever watches the passes sees those of the chosen branch alone."""
        for shown in self.unshown:
            self.manager.show(*shown)

    def plan(self, microkernel: str, explanation: str = "", cycles: float = 0) -> Plan:
        """No code is built but from a plan, and no plan is made before its graph is proved."""
        rounded = hides_rounding(self.matrix.dtype, self.job.sum_dtype)
        self.profile.remembered(prove, partial(prove, self.manager, self.matrix, rounded))
        plan = Plan(self.profile.form, self.job, microkernel, self.manager.passes, explanation, cycles)
        if refusal := BACKENDS[plan.backend].refusal(self.profile.extent, True):
            raise CompileError(refusal)
        return plan

    def _quietly(self, passes: str, omit_idle: bool) -> tuple[PassManager, tuple[_Shown, ...]]:
        shown: list[_Shown] = []
        watch = self.manager.watch
        quiet = replace(self.manager, watch=Watch(watch.verify, after_each=lambda *one: shown.append(one)))
        return replace(quiet.run(passes, omit_idle), watch=watch), tuple(shown)


def prove(manager: PassManager, matrix: Matrix | CodeMatrix, rounded: bool) -> None:
    if not form_computes(form_of(manager.graph), matrix, rounded):
        raise CompileError(
            f"after the passes {manager.passes}, the graph does not compute T; {option('verify', True)} "
            "names the pass that changed it"
        )
