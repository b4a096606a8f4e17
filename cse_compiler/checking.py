"""Checks a kernel's result against SciPy, by the number rules."""

import numpy as np

from cse_compiler.arrays import Array, DType
from cse_compiler.backends.recipe import Compiled
from cse_compiler.errors import CompileError
from cse_compiler.kernel import Kernel
from cse_compiler.matrix import Sparse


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
    network = kernel._recipe.network
    mass = np.ones(network.signals + network.rows)
    for sums in network.sum_layers:
        terms = network.terms_of(sums)
        mass[network.columns + sums] = network.reduce(
            np.add, sums, np.abs(network.weights[terms]) * mass[network.sources[terms]]
        )
    return not np.allclose(mass[network.signals :], abs(matrix.astype(np.float64)).sum(axis=1), atol=0)
