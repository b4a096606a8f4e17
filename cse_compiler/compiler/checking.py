"""Checks a kernel's result against SciPy, by the number rules."""

import numpy as np

from cse_compiler.backends.plan import Compiled
from cse_compiler.base.arrays import Array, DType
from cse_compiler.base.errors import CompileError
from cse_compiler.compiler.kernel import Kernel
from cse_compiler.ir.code_matrix import row_blocks
from cse_compiler.ir.factoring import sliceable
from cse_compiler.ir.forms import unshared_form
from cse_compiler.ir.graph import Graph, plain_sums_of
from cse_compiler.ir.matrix import Sparse, as_matrix
from cse_compiler.ir.ranges import masses
from cse_compiler.ir.sum_list import SumList


def reference_matrix(source: object) -> Sparse:
    """What the user gave, which no pass has touched."""
    return source.to_sparse() if isinstance(source, Graph) else as_matrix(source).csr


def random_input(kernel: Compiled, batch: int, seed: int) -> Array:
    random, dtype = np.random.default_rng(seed), kernel.dtype
    shape = (kernel.shape[1], batch) if batch > 1 else (kernel.shape[1],)
    if dtype.kind == "f":
        x = (
            random.uniform(*kernel.input_range, shape)
            if kernel.input_range
            else random.standard_normal(shape)
        )
        return x.astype(dtype)
    return random.integers(*kernel._plan.job.x_range, shape, endpoint=True).astype(dtype)


def result_range(matrix: Sparse, x: Array, y_dtype: DType, cancels: bool = False) -> tuple[Array, Array]:
    """The least and the most that a right y holds. A graph that `cancels` is judged by its largest row."""
    if y_dtype.kind != "f":
        exact = (matrix.astype(np.int64) @ x.astype(np.int64)).astype(y_dtype)
        return exact, exact
    wide, x = matrix.astype(np.longdouble), x.astype(np.longdouble)
    y, slack = wide @ x, (matrix.shape[1] + 1) * np.finfo(y_dtype).eps * (abs(wide) @ np.abs(x))
    slack = 4 * slack.max(axis=0) if cancels else slack
    return (y - slack).astype(y_dtype), (y + slack).astype(y_dtype)


def check_against(kernel: Kernel, source: object, x: Array, y: Array) -> None:
    """`source` is what the user gave, or None for all that a saved kernel knows of T."""
    given = sliceable(source)
    if isinstance(kernel._plan.source, SumList) or (source is not None and given is None):
        return check_product(kernel, reference_matrix(kernel.graph if source is None else source), x, y)
    form = kernel._plan.form  # in blocks, since a compact form may be huge when it is written out
    for rows in row_blocks(*kernel.shape):
        block = Graph(unshared_form(form.of_rows(rows))) if given is None else given[rows]
        check_product(kernel, reference_matrix(block), x, y[rows])


def check_product(kernel: Compiled, matrix: Sparse, x: Array, y: Array) -> None:
    least, most = result_range(matrix, x, kernel.out_dtype, cancels=_cancels(kernel, matrix))
    if not np.all((least <= y) & (y <= most)):
        raise CompileError(
            f"backend {kernel.backend} disagrees with SciPy on a random input, or "
            f"{kernel.out_dtype} overflows"
        )


def _cancels(kernel: Compiled, matrix: Sparse) -> bool:
    """Whether some row adds up more than its entries come to."""
    if not isinstance(kernel._plan.source, SumList):
        return False
    sum_list = plain_sums_of(kernel.graph)
    row_masses = masses(sum_list)[sum_list.signals :]
    return not np.allclose(row_masses, abs(matrix.astype(np.float64)).sum(axis=1), atol=0)
