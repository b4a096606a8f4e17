"""The objects among which a budget chooses. Each is built in steps, and only as far as it has to be."""

from dataclasses import dataclass, replace

from cse_compiler.backends.job import Job
from cse_compiler.backends.objects.object_code import ObjectCode
from cse_compiler.backends.plan import Plan
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes import BACKENDS
from cse_compiler.compiler.budget import Budget, Size
from cse_compiler.compiler.pipeline import Prepared, program_of
from cse_compiler.passes.manager import Watch

_UNKNOWN = Size(0, 0)


@dataclass(eq=False)
class Candidate:
    backend: str
    job: Job
    cycles: float  # estimated
    retries: int = 0  # how often its limits were lowered
    is_leanest: bool = False
    size: Size = _UNKNOWN  # a lower bound, until `is_measured`
    plan: Plan | None = None
    code: ObjectCode | None = None
    is_measured: bool = False
    explanation: str = ""

    @property
    def built(self) -> ObjectCode:
        assert self.code is not None
        return self.code


class Builder:
    """Many limits lead to the same passes, or to the same code, and those are made once."""

    def __init__(self, prepared: Prepared, name: str) -> None:
        self._watched, self.name = prepared, name
        quiet = replace(prepared.manager, watch=Watch(prepared.manager.watch.verify))
        self.prepared = replace(prepared, manager=quiet)
        self._plans: dict[tuple[str, str], Plan] = {}
        self._objects: dict[tuple[str, str], ObjectCode] = {}

    def show_passes(self, one: Candidate) -> None:
        """Whoever watches the passes sees those of the chosen candidate alone."""
        if self._watched.manager.watch != self.prepared.manager.watch:
            replace(self._watched, job=one.job).plan(one.backend)

    def fits(self, one: Candidate, budget: Budget) -> bool:
        while budget.holds(one.size) and not one.is_measured:
            self.refine(one)
        return budget.holds(one.size)

    def refine(self, one: Candidate) -> None:
        """Take the next step towards its true size."""
        backend, profile, job = BACKENDS[one.backend], self.prepared.profile, one.job
        if one.size == _UNKNOWN:
            one.size = Size(max(1, backend.least_flash(profile, job)), 0)
        elif one.plan is None:
            key = one.backend, backend.passes(profile, job)
            if key not in self._plans:
                self._plans[key] = replace(self.prepared, job=job).plan(one.backend)
            one.plan = replace(self._plans[key], job=job)
            one.size = Size(max(1, backend.least_flash(Profile(one.plan.sum_list, final=True), job)), 0)
        elif one.code is None:
            program = program_of(one.plan)
            code = ObjectCode(self.name, one.plan, program)
            one.code = self._objects.setdefault((one.backend, code._exports.llvm_ir), code)
            one.size = Size(max(one.size.flash, len(program.data)), code.scratch_bytes)
        else:
            # A host's stack is slow to find out, and matters only against a limit.
            counts_stack = job.max_ram is not None or job.target.is_microcontroller
            one.size = size_of(one.code) if counts_stack else Size(one.code.nbytes, one.code.scratch_bytes)
            one.is_measured = True


def size_of(code: ObjectCode) -> Size:
    return Size(code.nbytes, code.scratch_bytes + code.stack_bytes)
