"""How a kernel was made, and what kernels and object files both tell about that."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from cse_compiler.backends.job import Job
from cse_compiler.backends.shapes import BACKENDS
from cse_compiler.base.arrays import DType
from cse_compiler.ir.graph import Graph, sum_list_of
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.packed_matrix import PackedMatrix
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.manager import optimize


@dataclass(frozen=True)
class Plan:
    """All that an emitter needs, and all that a saved kernel holds."""

    source: SumList | PackedMatrix  # a big matrix is kept in place of its graph
    job: Job
    backend: str
    passes: str
    explanation: str
    build_graph: Callable[[], SumList] | None = None  # for a big matrix

    @property
    def sum_list(self) -> SumList:
        if isinstance(self.source, SumList):
            return self.source
        assert self.build_graph is not None
        return self.build_graph()


class Compiled:
    _plan: Plan
    executed_adders: int  # additions for one vector. Regular code does more of them than its graph has.

    @property
    def shape(self) -> tuple[int, int]:
        return self._plan.source.rows, self._plan.source.columns

    @property
    def dtype(self) -> DType:
        return self._plan.job.x_dtype

    @property
    def out_dtype(self) -> DType:
        return self._plan.job.y_dtype

    @property
    def backend(self) -> str:
        return self._plan.backend

    @property
    def passes(self) -> str:
        return self._plan.passes

    @property
    def target(self) -> str:
        return self._plan.job.target.name

    @property
    def input_range(self) -> tuple[float, float] | None:
        return self._plan.job.input_range

    @property
    def graph(self) -> Graph:
        """The graph that really runs. Each reading gives a copy of its own, free to edit."""
        return Graph(self._shown)

    @cached_property
    def _shown(self) -> SumList:
        whole = self._plan.sum_list
        linear = Graph(replace(whole, stage=OutputStage(whole.stage.scale)))
        return sum_list_of(optimize(linear, BACKENDS[self.backend].implied_passes(whole, self._plan.job)))

    def explain(self) -> str:
        """Why this backend was chosen."""
        return self._plan.explanation

    def __repr__(self) -> str:
        rows, columns = self.shape
        types = f"{self.dtype} -> {self.out_dtype}"
        return (
            f"<{type(self).__name__} {rows}x{columns} {types}, backend {self.backend}, target {self.target}>"
        )
