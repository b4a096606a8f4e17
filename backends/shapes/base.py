"""What a backend is: a choice of passes, a cost model and an emitter, each a plain function."""

from collections.abc import Callable
from dataclasses import dataclass

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.base.limits import Extent
from cse_compiler.ir.code_matrix import CodeMatrix
from cse_compiler.ir.sum_list import SumList

_MAX_DENSE_ENTRIES = 2**28


@dataclass(frozen=True)
class Backend:
    name: str
    # The pipeline that gives the graph the form which `emit` needs. It may search unless `profile.final`.
    passes: Callable[[Profile, Job], str]
    emit: Callable[[SumList, Job], Program]
    # Estimated cycles of one call on the job's batch. A yardstick has none, and `auto` never picks it.
    cycles: Callable[[Profile, Job], float] | None = None
    # Why it cannot take a matrix, and the way out; or nothing. The flag says that no search follows.
    refusal: Callable[[Extent, bool], str] = lambda extent, final: ""
    # `auto` passes over a backend that would keep the user waiting, or not run a given graph's shared sums.
    compiles_quickly: Callable[[Profile, Job], bool] = lambda profile, job: True
    keeps: Callable[[SumList, Job], bool] = lambda sum_list, job: True
    # Tables that hold every sum of their columns are built with no graph. This pipeline shows their sharing.
    implied_passes: Callable[[SumList, Job], str] = lambda sum_list, job: ""
    takes_scales: bool = True  # gains from row scales being factored out
    # A quick lower bound on code + constants, so that a budget need not build what cannot fit.
    least_flash: Callable[[Profile, Job], int] = lambda profile, job: 0
    # What `passes` and `emit` would make of this matrix, without a graph; or None, if that takes one.
    emit_codes: Callable[[CodeMatrix, Job], Program | None] = lambda matrix, job: None


def dense_refusal(name: str, entries: int) -> str:
    if entries <= _MAX_DENSE_ENTRIES:
        return ""
    return (
        f"backend {name!r} stores every entry, and {entries:,} is over its limit of {_MAX_DENSE_ENTRIES:,}; "
        "use 'loop' or 'csr'"
    )


def flattening(profile: Profile, job: Job) -> str:
    """The passes of a backend that runs T's own entries."""
    return "none" if profile.sum_list.is_flat and profile.sum_list.stage.scale is None else "flatten"


def shares_nothing(sum_list: SumList, job: Job) -> bool:
    return not sum_list.shared
