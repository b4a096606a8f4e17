import math
import shutil
import textwrap
from typing import TYPE_CHECKING, Any

import click

from cse_compiler.cli.common import options
from cse_compiler.cli.common.help import verb
from cse_compiler.cli.common.model_flag import takes_no_model
from cse_compiler.cli.common.printing import as_text, report

if TYPE_CHECKING:
    from cse_compiler.readers.tensor import Tensor

_SCALE_KINDS = {
    (False, False): "one",
    (True, False): "per row",
    (False, True): "per column",
    (True, True): "per block",
}
# Past these numbers of weights in a tensor or in a file, big tensors are judged by a sample of rows.
_WHOLE_TENSOR, _WHOLE_FILE, _SAMPLE = 2**25, 2**30, 2**20
_MOST_BLOCK_SCALES = 2**16
_UNEXPRESSED = "cannot be expressed: "
_COLUMNS = {
    "operator": "operator",
    "shape": "shape",
    "dtype": "dtype",
    "density": "density",
    "distinct_values": "values",
    "scale": "scale",
}


@verb("tensors", "tensors net.tflite")
@click.argument("path", metavar="MODEL")
@options.as_json
@takes_no_model
def tensors(path: str, as_json: bool) -> None:
    """List a model's weight tensors, of which --tensor picks one."""
    from cse_compiler import list_tensors
    from cse_compiler.readers.tensor import LazyTensor

    found = list_tensors(path)
    total = sum(math.prod(one.shape) for one in found if isinstance(one, LazyTensor))
    rows = [_row(one, _WHOLE_TENSOR if total <= _WHOLE_FILE else _SAMPLE, as_json) for one in found]
    if not rows:
        click.echo(f"{as_text(path)} holds no weight tensor", err=as_json)
    if as_json:
        report({"tensors": rows}, as_json)
    elif rows:
        click.echo("\n".join(_lines(rows, max(40, shutil.get_terminal_size().columns))))


def _row(tensor: "Tensor", most: int, with_scales: bool) -> dict[str, Any]:
    from cse_compiler.base.errors import CompileError

    row: dict[str, Any] = {"name": tensor.name, "operator": tensor.operator or None}
    if tensor.problem:
        return row | {"problem": _UNEXPRESSED + tensor.problem}
    try:
        return row | _figures(tensor, most, with_scales)
    except CompileError as error:
        return row | {"problem": f"{_UNEXPRESSED}{error}"}


def _figures(tensor: "Tensor", most: int, with_scales: bool) -> dict[str, Any]:
    import numpy as np

    from cse_compiler.base.arrays import distinct
    from cse_compiler.base.limits import check_shape
    from cse_compiler.ir.matrix import as_matrix, check_entries
    from cse_compiler.readers.tensor import LazyTensor

    shape = None
    if isinstance(tensor, LazyTensor):
        check_shape(shape := tensor.shape)
        tensor = tensor.read(None if math.prod(shape) <= most else max(2, _SAMPLE // shape[1]))
    matrix = tensor.matrix()
    check_entries(matrix)
    # The sparse form takes ten times the memory, so it is built only where it may find a fault.
    if isinstance(matrix, np.ndarray) and matrix.itemsize <= 4 and np.isfinite(matrix).all():
        values = matrix[matrix != 0]
        values = values.astype(np.float32) if values.dtype == np.float16 else values  # sorts faster
    else:
        values = as_matrix(matrix).csr.data
    scale, zero_point = tensor.scale, tensor.zero_point
    figures = {
        "shape": tuple(map(int, shape or matrix.shape)),
        "dtype": matrix.dtype.name,
        "density": len(values) / math.prod(map(int, matrix.shape)),
        "distinct_values": len(distinct(values)),
        "scale": None if scale is None else _SCALE_KINDS[scale.shape[0] > 1, scale.shape[1] > 1],
    }
    if shape and matrix.shape != shape:
        return figures | {"sampled_rows": matrix.shape[0]}
    if with_scales and scale is not None and zero_point is not None:
        bulky = shape and min(scale.shape) > 1 and scale.size > _MOST_BLOCK_SCALES
        figures |= {} if bulky else {"scales": scale.tolist(), "zero_points": zero_point.tolist()}
    return figures


def _lines(rows: list[dict[str, Any]], width: int) -> list[str]:
    """Names are never cut, since they are what --tensor takes: a long one gets lines of its own."""
    matrices = [row for row in rows if "problem" not in row]
    lines = _table(matrices, width) if matrices else []
    if any("sampled_rows" in row for row in rows):
        lines.append("~ measured on a sample of the rows")
    by_problem: dict[str, list[str]] = {}
    for row in rows:
        if "problem" in row:
            heading = f"{row['operator']} {row['problem']}" if row["operator"] else row["problem"]
            by_problem.setdefault(as_text(heading), []).append(as_text(row["name"]))
    for heading, names in by_problem.items():
        lines += [""] * bool(lines) + textwrap.wrap(heading, width)
        lines += [f"  {part}" for name in names for part in _folded(name, width - 2)]
    return lines


def _table(rows: list[dict[str, Any]], width: int) -> list[str]:
    columns = []
    for key, title in _COLUMNS.items():
        if any(row[key] is not None for row in rows):
            estimate = key in ("density", "distinct_values")
            cells = [title, *("~" * (estimate and "sampled_rows" in row) + as_text(row[key]) for row in rows)]
            align = str.rjust if estimate or key == "shape" else str.ljust
            columns.append([align(cell, max(map(len, cells))) for cell in cells])
    figures = ["  ".join(cells) for cells in zip(*columns, strict=True)]
    names = ["name", *(as_text(row["name"]) for row in rows)]
    room = max(0, min(max(map(len, names)), width - len(figures[0]) - 2))
    lines = []
    for name, rest in zip(names, figures, strict=True):
        if len(name) > room:
            lines += _folded(name, width)
        lines += _folded(f"{name if len(name) <= room else '':<{room}}  {rest}".rstrip(), width)
    return lines


def _folded(text: str, width: int) -> list[str]:
    return [text[start : start + width] for start in range(0, len(text), width)]
