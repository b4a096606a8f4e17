"""How a kernel was made, and what kernels and object files both tell about that."""

from dataclasses import dataclass
from functools import cached_property

from cse_compiler.backends.job import Job

from cse_compiler.arrays import DType
from cse_compiler.ir.graph import Graph
from cse_compiler.ir.network import Network


@dataclass(frozen=True)
class Recipe:
    network: Network
    job: Job
    backend: str
    passes: str
    explanation: str


class Compiled:
    _recipe: Recipe

    @property
    def shape(self) -> tuple[int, int]:
        return self._recipe.network.rows, self._recipe.network.columns

    @property
    def dtype(self) -> DType:
        return self._recipe.job.x_dtype

    @property
    def out_dtype(self) -> DType:
        return self._recipe.job.y_dtype

    @property
    def backend(self) -> str:
        return self._recipe.backend

    @property
    def passes(self) -> str:
        return self._recipe.passes

    @property
    def target(self) -> str:
        return self._recipe.job.target.name

    @cached_property
    def graph(self) -> Graph:
        """The graph that really runs."""
        return Graph(self._recipe.network)

    def explain(self) -> str:
        """Why this backend was chosen."""
        return self._recipe.explanation

    def __repr__(self) -> str:
        rows, columns = self.shape
        types = f"{self.dtype} -> {self.out_dtype}"
        return (
            f"<{type(self).__name__} {rows}x{columns} {types}, backend {self.backend}, target {self.target}>"
        )
