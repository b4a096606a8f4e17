"""`auto`: ranks the backends by their cost estimates, the same way on every run."""

from collections.abc import Mapping
from dataclasses import dataclass

from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.backends.shapes import BACKENDS
from cse_compiler.backends.shapes.base import Backend


@dataclass(frozen=True)
class Ranking:
    costs: dict[str, float]  # best first
    left_out: dict[str, str]  # with the reason

    @property
    def best(self) -> str:
        return next(iter(self.costs))

    def explain(self, unit: str) -> str:
        lines = [f"{self.best} has the fewest {unit}:"]
        lines += [f"  {name:<10}{cost:>14,.0f}" for name, cost in self.costs.items()]
        lines += [f"  {name:<10}left out: {reason}" for name, reason in self.left_out.items()]
        return "\n".join(lines)

    def remeasured(self, costs: dict[str, float]) -> "Ranking":
        dropped = {name: "estimated far behind" for name in self.costs if name not in costs}
        return Ranking(dict(sorted(costs.items(), key=lambda item: item[1])), self.left_out | dropped)


def rank(profile: Profile, job: Job, left_out: Mapping[str, str] | None = None) -> Ranking:
    """`left_out` has backends not to ask, with the reason."""
    costs, reasons = {}, dict(left_out or {})
    for name, backend in BACKENDS.items():
        if backend.cycles is not None and name not in reasons:
            reasons[name] = objection(backend, profile, job)
            if not reasons[name]:
                costs[name] = backend.cycles(profile, job)
    return Ranking({}, {name: reason for name, reason in reasons.items() if reason}).remeasured(costs)


def objection(backend: Backend, profile: Profile, job: Job) -> str:
    if not backend.compiles_quickly(profile, job):
        return "too slow to compile for this matrix"
    if refusal := backend.refusal(profile.extent, profile.final):
        return refusal.partition(";")[0]
    if profile.final and not backend.keeps(profile.sum_list, job):
        return "it would not run the graph's shared sums"
    return ""
