"""What every backend provides."""

from typing import ClassVar

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile

from cse_compiler.ir.sum_list import SumList
from cse_compiler.base.limits import Extent


class Backend:
    name: ClassVar[str]
    yardstick: ClassVar[bool] = False  # there to be measured against: `auto` never picks it
    takes_scales: ClassVar[bool] = True  # gains from row scales being factored out

    def refusal(self, extent: Extent, final: bool) -> str:
        """Why it cannot take this matrix, and the way out; or nothing. If `final`, no pass follows."""
        return ""

    def compiles_quickly(self, profile: Profile, job: Job) -> bool:
        """`auto` passes over a backend that would keep the user waiting."""
        return True

    def pipeline(self, profile: Profile, job: Job) -> str:
        """The passes that suit it, when the user names none."""
        return "none"

    def keeps(self, sum_list: SumList, job: Job) -> bool:
        """Whether it runs this graph's shared sums as they are."""
        return True

    def adapt(self, sum_list: SumList, job: Job) -> tuple[SumList, str]:
        """The graph that will really run, and the pass that made it so, if one was needed."""
        return sum_list, ""

    def cycles(self, profile: Profile, job: Job) -> float:
        """Estimated cycles of one call on the job's batch."""
        raise NotImplementedError

    def build(self, sum_list: SumList, job: Job) -> Program:
        raise NotImplementedError


def dense_refusal(name: str, entries: int) -> str:
    limit = 2**28
    if entries <= limit:
        return ""
    return (
        f"backend {name!r} stores every entry, and {entries:,} is over its limit of {limit:,}; use "
        "'loop' or 'csr'"
    )
