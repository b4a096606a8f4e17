from typing import Any

import click

from cse_compiler.cli.common import options
from cse_compiler.cli.common.model_flag import takes_no_model
from cse_compiler.cli.common.paths import OUTPUT
from cse_compiler.cli.common.printing import report, write_array


@click.command()
@options.matrix_file
@click.option(
    "--density",
    "--alpha",
    type=float,
    default=1.0,
    metavar="α",
    help="The share of entries to keep. Default: 1.",
)
@click.option(
    "--levels", "-U", type=int, default=2, metavar="U", help="Distinct non-zero values. Default: 2, ternary."
)
@click.option("--per-row", is_flag=True, help="Give each row a scale of its own.")
@options.output("Write the quantized matrix (.npy, .csv, .npz, .mtx).")
@click.option("--codes", type=OUTPUT, metavar="PATH", help="Write the integer codes.")
@click.option("--scales", type=OUTPUT, metavar="PATH", help="Write each row's scale.")
@options.as_json
@takes_no_model
def quantize(
    density: float,
    levels: int,
    per_row: bool,
    output: str | None,
    codes: str | None,
    scales: str | None,
    as_json: bool,
    **source: Any,
) -> None:
    """Prune and quantize MATRIX, and report the error."""
    import cse_compiler as cc
    from cse_compiler.cli.common.source import Source

    source["dequantize"] = True  # the error is that of the real weights
    result = cc.quantize(Source(**source).matrix(), density, levels, per_row=per_row)
    for path, array in (output, result.matrix), (codes, result.codes), (scales, result.scale):
        if path:
            write_array(path, array)
    rows, columns = result.codes.shape
    facts = {
        "shape": (rows, columns),
        "density": int((result.codes != 0).sum()) / (rows * columns),
        "levels": levels,
        "scale": None if per_row else float(result.scale[0, 0]),
        "relative_error": result.relative_error,
        "max_error": result.max_error,
    }
    report(facts, as_json)
