import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import cse_compiler as cc
from cse_compiler.base.errors import CompileError
from cse_compiler.cli.common import options
from cse_compiler.cli.common.facts import facts_of, layer_name
from cse_compiler.cli.common.model_flag import takes_model
from cse_compiler.cli.common.options import MATRIX_FLAGS, refuse_flags
from cse_compiler.cli.common.paths import INPUT, OUTPUT
from cse_compiler.cli.common.printing import report, write_array

if TYPE_CHECKING:
    from cse_compiler.cli.common.source import Source
    from cse_compiler.quantization.report import QuantizedModel


@click.command()
@options.matrix_file
@click.option(
    "--density", "--alpha", type=float, metavar="α", help="The share of entries to keep. Default: 1."
)
@click.option("--levels", "-U", type=int, metavar="U", help="Distinct non-zero values. Default: 2, ternary.")
@click.option("--per-row", is_flag=True, help="Give each row a scale of its own.")
@options.output("Write the quantized matrix (.npy, .csv, .npz, .mtx) or model (.csem, .tflite).")
@click.option("--codes", type=OUTPUT, metavar="PATH", help="Write the integer codes.")
@click.option("--scales", type=OUTPUT, metavar="PATH", help="Write each row's scale.")
@click.option("--samples", type=INPUT, metavar="PATH", help="With --model, some hundreds of its inputs.")
@click.option("--labels", type=INPUT, metavar="PATH", help="With --model, their classes, to report accuracy.")
@click.option(
    "--speedup",
    type=float,
    metavar="TIMES",
    help="With --model, choose each layer's density and levels for it.",
)
@click.option(
    "--effort", type=float, default=1.0, metavar="X", help="With --model, how long to fine-tune. Default: 1."
)
@options.target
@options.budget
@options.seed
@options.as_json
@takes_model(refused={*MATRIX_FLAGS, "per_row", "codes", "scales"} - {"decimal"})
def quantize(
    source: "Source",
    density: float | None,
    levels: int | None,
    per_row: bool,
    output: str | None,
    codes: str | None,
    scales: str | None,
    as_json: bool,
    **words: Any,
) -> None:
    """Prune and quantize MATRIX, and report the error.

    With --model, do so to a whole network, and fine-tune it on --samples. Without --density, --levels or
    --speedup, a network becomes plain int8.
    """
    from dataclasses import replace

    if source.is_network:
        return _quantize_model(source, output, as_json, density=density, levels=levels, **words)
    refuse_flags(words, "a matrix; it needs --model")
    matrix = replace(source, dequantize=True).matrix()  # the error is that of the real weights
    result = cc.quantize(matrix, density, levels, per_row=per_row)
    for path, array in (output, result.matrix), (codes, result.codes), (scales, result.scale):
        if path:
            write_array(path, array)
    rows, columns = result.codes.shape
    facts = {
        "shape": (rows, columns),
        "density": int((result.codes != 0).sum()) / (rows * columns),
        "levels": 2 if levels is None else levels,
        "scale": None if per_row else float(result.scale[0, 0]),
        "relative_error": result.relative_error,
        "max_error": result.max_error,
    }
    report(facts, as_json)


def _quantize_model(
    source: "Source", output: str | None, as_json: bool, samples: str | None, labels: str | None, **words: Any
) -> None:
    from cse_compiler.cli.common.samples import read_array, read_samples

    model: cc.Model = source.load()
    if output:
        _check_output(output, model, [source.path, samples, labels])
    x = read_samples(samples, source.decimal, model.type(model.input).shape) if samples else None
    result = cc.quantize(
        model, samples=x, labels=read_array(labels, source.decimal) if labels else None, **words
    )
    if output:
        result.model.save(output)
    report(_model_facts(result, as_json), as_json)


def _check_output(output: str, model: "cc.Model", inputs: list[str | None]) -> None:
    """Now, and not after minutes of fine-tuning."""
    from cse_compiler.model.source_file import NOT_TFLITE
    from cse_compiler.quantization.network import stays_tflite

    path = Path(output)
    if path.suffix.lower() not in (".csem", ".tflite"):
        raise CompileError(f"a model is saved as .csem or .tflite, not as {output!r}")
    if path.suffix.lower() == ".tflite" and not stays_tflite(model):
        raise CompileError(NOT_TFLITE)
    if path.exists() and any(path.samefile(one) for one in inputs if one and os.path.exists(one)):
        raise CompileError(f"{output!r} is an input; give the result another name")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise CompileError(f"cannot write {output!r}: it must be a file in a folder that you may write to")


def _model_facts(result: "QuantizedModel", as_json: bool) -> dict[str, Any]:
    def pair(values: tuple[float, float] | None, form: str = ",") -> object:
        return values if as_json or values is None else " -> ".join(format(value, form) for value in values)

    layers = [
        {
            "layer": layer_name(layer.name, as_json),
            **facts_of(layer, "density", "levels"),
            **dict(zip(("cycles_before", "cycles_after"), layer.cycles, strict=True)),
            **dict(zip(("flash_before", "flash_after"), layer.flash, strict=True)),
        }
        for layer in result.layers
    ]
    return {
        "layers": layers,
        **facts_of(result, "augmentation", "held_out"),
        "agreement": result.agreement if as_json or result.agreement is None else f"{result.agreement:.1%}",
        "accuracy": pair(result.accuracy, ".1%"),
        **facts_of(result, "relative_error", "target"),
        "estimated_cycles": pair(result.cycles),
        "flash": pair(result.flash),
        "speedup": result.speedup,
    }
