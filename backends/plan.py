"""How a kernel was made, and what kernels and object files both tell about that."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from cse_compiler.backends.job import Job
from cse_compiler.base.arrays import DType
from cse_compiler.ir.graph import Graph
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.packed_matrix import PackedMatrix
from cse_compiler.ir.sum_list import SumList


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
        sum_list = self._plan.sum_list
        return Graph(replace(sum_list, stage=OutputStage(sum_list.stage.scale)))

    def explain(self) -> str:
        """Why this backend was chosen."""
        return self._plan.explanation

    def __repr__(self) -> str:
        rows, columns = self.shape
        types = f"{self.dtype} -> {self.out_dtype}"
        return (
            f"<{type(self).__name__} {rows}x{columns} {types}, backend {self.backend}, target {self.target}>"
        )
