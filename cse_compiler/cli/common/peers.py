"""What `csec bench` times beside a kernel: SciPy and numpy."""

import math

from cse_compiler.base.arrays import Array, DType
from cse_compiler.base.timing import TimedCall
from cse_compiler.ir.matrix import Sparse

_DENSE_ENTRIES = 2**28


def matrix_peers(matrix: Sparse, x: Array, dtype: DType) -> dict[str, TimedCall]:
    matrix, x = matrix.astype(dtype), x.astype(dtype)
    peers: dict[str, TimedCall] = {"scipy": (matrix.__matmul__, x)}
    if math.prod(matrix.shape) <= _DENSE_ENTRIES:
        peers["numpy"] = matrix.toarray().__matmul__, x
    return peers
