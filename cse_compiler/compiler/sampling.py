"""Estimates the cycles of a big matrix from two samples of it."""

from cse_compiler.backends.job import Job
from cse_compiler.backends.sample import COLUMNS, Sample
from cse_compiler.backends.shapes import BACKENDS
from cse_compiler.ir.code_matrix import CodeMatrix


class Samples:
    def __init__(self, matrix: CodeMatrix) -> None:
        self._rows, self._columns = matrix.rows, matrix.columns
        self.wide, self._narrow = Sample(matrix), Sample(matrix, COLUMNS // 2)

    def cycles(self, backend: str, job: Job) -> float:
        """Cycles grow in a line with the columns, from what the rows alone take."""
        model, wide, narrow = BACKENDS[backend].cycles, self.wide.profile, self._narrow.profile
        assert model is not None
        cycles = model(wide, self.wide.job(job))
        if more := self._columns - wide.columns:
            slope = (cycles - model(narrow, self._narrow.job(job))) / (wide.columns - narrow.columns)
            mean = cycles / wide.columns
            cycles += more * min(mean, max(slope, mean / 4))
        return max(1.0, float(cycles * self._rows / wide.rows))
