"""Checks a kernel's result against SciPy, by the number rules."""

import numpy as np

from cse_compiler.base.arrays import Array, DType
from cse_compiler.backends.plan import Compiled
from cse_compiler.base.errors import CompileError
from cse_compiler.compiler.kernel import Kernel
from cse_compiler.ir.matrix import Sparse


def random_input(kernel: Compiled, batch: int, seed: int) -> Array:
    random, dtype = np.random.default_rng(seed), kernel.dtype
    shape = (kernel.shape[1], batch) if batch > 1 else (kernel.shape[1],)
    if dtype.kind == "f":
        return random.standard_normal(shape).astype(dtype)
    return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, endpoint=True).astype(dtype)


def result_range(matrix: Sparse, x: Array, y_dtype: DType, cancels: bool = False) -> tuple[Array, Array]:
    """The least and the most that a right y holds. A graph that `cancels` is judged by its largest row."""
    if y_dtype.kind != "f":
        exact = (matrix.astype(np.int64) @ x.astype(np.int64)).astype(y_dtype)
        return exact, exact
    wide, x = matrix.astype(np.longdouble), x.astype(np.longdouble)
    y, slack = wide @ x, (matrix.shape[1] + 1) * np.finfo(y_dtype).eps * (abs(wide) @ np.abs(x))
    slack = 4 * slack.max(axis=0) if cancels else slack
    return (y - slack).astype(y_dtype), (y + slack).astype(y_dtype)


def checked_product(kernel: Kernel, matrix: Sparse, x: Array) -> Array:
    y = kernel(x)
    least, most = result_range(matrix, x, kernel.out_dtype, cancels=_cancels(kernel, matrix))
    if not np.all((least <= y) & (y <= most)):
        raise CompileError(
            f"backend {kernel.backend} disagrees with SciPy on a random input, or "
            f"{kernel.out_dtype} overflows"
        )
    return y


def _cancels(kernel: Kernel, matrix: Sparse) -> bool:
    """Whether some row adds up more than its entries come to."""
    sum_list = kernel._plan.sum_list
    mass = np.ones(sum_list.signals + sum_list.rows)
    for sums in sum_list.sum_layers:
        terms = sum_list.terms_of(sums)
        mass[sum_list.columns + sums] = sum_list.reduce(
            np.add, sums, np.abs(sum_list.weights[terms]) * mass[sum_list.sources[terms]]
        )
    return not np.allclose(mass[sum_list.signals :], abs(matrix.astype(np.float64)).sum(axis=1), atol=0)
