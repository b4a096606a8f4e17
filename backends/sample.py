"""A small sample of a big matrix, which the cost models can read."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from cse_compiler.backends.costs import Costs
from cse_compiler.backends.job import Job
from cse_compiler.backends.profile import Profile
from cse_compiler.ir.code_matrix import CodeMatrix

_ROWS = 2048
COLUMNS = 384  # a multiple of most group widths and vector lengths, as is half of it


@dataclass(frozen=True)
class _SampleCosts(Costs):
    """A sample fits a cache that the whole matrix does not."""

    magnified: float = 1

    def streaming(self, size: float) -> float:
        return super().streaming(size * self.magnified) / self.magnified


class Sample:
    def __init__(self, matrix: CodeMatrix, columns: int = COLUMNS) -> None:
        random = np.random.default_rng(0)
        rows = np.sort(random.permutation(matrix.rows)[:_ROWS])
        codes = matrix.codes[np.ix_(rows, np.sort(random.permutation(matrix.columns)[:columns]))]
        if codes.size < matrix.codes.size:  # a rare large code decides how wide all are stored
            codes.flat[0], codes.flat[-1] = matrix.span
        stage = matrix.stage.of_rows(slice(len(rows)))
        self.profile = Profile(CodeMatrix(codes, matrix.dtype, stage).sum_list(), final=False)
        self._magnified = matrix.codes.size / codes.size

    def job(self, job: Job) -> Job:
        return replace(job, costs=_SampleCosts(**asdict(job.costs), magnified=self._magnified))
