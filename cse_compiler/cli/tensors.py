from typing import Any

import click

from cse_compiler.cli import options
from cse_compiler.cli.printing import report

_SCALE_KINDS = {
    (False, False): "one",
    (True, False): "per row",
    (False, True): "per column",
    (True, True): "per block",
}


@click.command()
@click.argument("path", metavar="MODEL")
@options.as_json
def tensors(path: str, as_json: bool) -> None:
    """List a model's weight tensors."""
    from cse_compiler import list_tensors
    from cse_compiler.arrays import distinct
    from cse_compiler.errors import CompileError
    from cse_compiler.matrix import as_matrix

    rows = []
    for tensor in list_tensors(path):
        row: dict[str, Any] = {"name": tensor.name, "operator": tensor.operator or None}
        try:
            matrix = as_matrix(tensor.matrix())
        except CompileError as error:
            rows.append(row | {"problem": f"cannot be expressed: {tensor.problem or error}"})
            continue
        height, width = matrix.csr.shape
        row |= {
            "shape": (height, width),
            "dtype": matrix.dtype.name,
            "density": matrix.csr.nnz / (height * width),
            "distinct_values": len(distinct(matrix.csr.data)),
            "scale": None
            if tensor.scale is None
            else _SCALE_KINDS[tensor.scale.shape[0] > 1, tensor.scale.shape[1] > 1],
        }
        if as_json and tensor.scale is not None and tensor.zero_point is not None:
            row |= {"scales": tensor.scale.tolist(), "zero_points": tensor.zero_point.tolist()}
        rows.append(row)
    report({"tensors": rows if as_json else sorted(rows, key=lambda row: "problem" in row)}, as_json)
