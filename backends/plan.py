"""How a kernel was made, and what kernels and object files both tell about that."""

from dataclasses import dataclass, replace

from cse_compiler.backends.job import Job
from cse_compiler.backends.microkernels import MICROKERNELS
from cse_compiler.base.arrays import DType
from cse_compiler.ir.forms import Form, written_out
from cse_compiler.ir.graph import Graph
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.packed_matrix import PackedMatrix
from cse_compiler.ir.sum_list import SumList


@dataclass(frozen=True)
class Plan:
    """The selector's choice, and the graph that the microkernel was given. Every report reads it here."""

    source: Form | PackedMatrix  # with its whole output stage. A big matrix's codes are kept packed.
    job: Job
    microkernel: str
    passes: str
    explanation: str
    cycles: float = 0  # estimated, for a call on the job's batch

    @property
    def backend(self) -> str:
        return self.microkernel.partition("/")[0]

    @property
    def form(self) -> Form:
        return self.source.unpacked() if isinstance(self.source, PackedMatrix) else self.source

    @property
    def sum_list(self) -> SumList:
        return written_out(self.form)


class Compiled:
    _plan: Plan
    executed_adders: int  # additions for one vector. Regular code does more of them than its graph has.

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and the columns of T."""
        return self._plan.source.rows, self._plan.source.columns

    @property
    def dtype(self) -> DType:
        """The type of x."""
        return self._plan.job.x_dtype

    @property
    def out_dtype(self) -> DType:
        """The type of y."""
        return self._plan.job.y_dtype

    @property
    def backend(self) -> str:
        """The microkernel's family, such as "table"."""
        return self._plan.backend

    @property
    def microkernel(self) -> str:
        """The way in which the matrix is run, such as "table/bytes"."""
        return self._plan.microkernel

    @property
    def passes(self) -> str:
        """All that ran, as a pipeline. With `backend` and the same options, it builds this code again."""
        return self._plan.passes

    @property
    def target(self) -> str:
        """The name of the machine that the code is for."""
        return self._plan.job.target.name

    @property
    def input_range(self) -> tuple[float, float] | None:
        """The least and the most that x may hold, or None for all of its type."""
        return self._plan.job.input_range

    @property
    def graph(self) -> Graph:
        """The graph that really runs. Each reading gives a copy of its own, free to edit."""
        form = self._plan.form
        return Graph(replace(form, stage=OutputStage(form.stage.scale)))

    def explain(self) -> str:
        """Why this backend was chosen, and which of its microkernels runs."""
        known = MICROKERNELS.get(self.microkernel)  # C source has forms of its own
        return self._plan.explanation + (f"\nmicrokernel {known.name}: {known.summary}" if known else "")

    def __repr__(self) -> str:
        rows, columns = self.shape
        types = f"{self.dtype} -> {self.out_dtype}"
        return (
            f"<{type(self).__name__} {rows}x{columns} {types}, backend {self.backend}, target {self.target}>"
        )
