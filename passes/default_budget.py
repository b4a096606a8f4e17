"""Asks for the budget that `auto` keeps to on a microcontroller, which a named backend does not get.

`auto` ends its pipeline with this where that budget changed its choice. The pipeline and the backend, given
back, then build the same bytes.
"""

from dataclasses import dataclass

from cse_compiler.ir.graph import Graph
from cse_compiler.passes.base import Pass, register_pass


@register_pass
@dataclass(frozen=True)
class DefaultBudget(Pass):
    name = "default-budget"

    def run(self, graph: Graph, seed: int) -> Graph:
        return graph
