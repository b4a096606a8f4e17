import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cse_compiler as cc
from cse_compiler.base.errors import CompileError
from cse_compiler.cli.common import options
from cse_compiler.cli.common.facts import facts_of, step_labels
from cse_compiler.cli.common.help import Section, flag, verb
from cse_compiler.cli.common.model_flag import takes_model
from cse_compiler.cli.common.options import MATRIX_FLAGS
from cse_compiler.cli.common.paths import INPUT, OUTPUT
from cse_compiler.cli.common.printing import report, write_array

if TYPE_CHECKING:
    from cse_compiler.cli.common.source import Source
    from cse_compiler.quantization.report import QuantizedModel


@verb(
    "quantize",
    "quantize weights.csv --density 0.5 --levels 2 -o ternary.csv",
    "quantize net.onnx --model --samples images.npy -o int8.csem",
    "quantize net.tflite --model --samples samples.npy --speedup 1.5 --target cortex-m4 -o small.tflite",
)
@options.matrix_file
@flag(
    Section.QUANTIZING,
    "--density",
    "--alpha",
    type=float,
    metavar="α",
    help="The share of entries to keep. Default: 1.",
)
@flag(
    Section.QUANTIZING,
    "--levels",
    "-U",
    type=int,
    metavar="U",
    help="Distinct non-zero values. Default: 2, ternary.",
)
@flag(Section.QUANTIZING, "--per-row", is_flag=True, help="Give each row a scale of its own.")
@options.output("Write the quantized matrix (.npy, .csv, .npz, .mtx) or model (.csem, .tflite).")
@flag(Section.OUTPUT, "--codes", type=OUTPUT, metavar="PATH", help="Write the integer codes.")
@flag(Section.OUTPUT, "--scales", type=OUTPUT, metavar="PATH", help="Write each row's scale.")
@flag(Section.QUANTIZING, "--samples", type=INPUT, metavar="PATH", help="Some hundreds of inputs.")
@flag(Section.QUANTIZING, "--labels", type=INPUT, metavar="PATH", help="Their classes, to report accuracy.")
@flag(
    Section.QUANTIZING,
    "--speedup",
    type=float,
    metavar="TIMES",
    help="Choose each layer's density and levels for this gain on --target.",
)
@flag(
    Section.QUANTIZING,
    "--effort",
    type=float,
    default=1.0,
    metavar="X",
    help="How long to fine-tune. Default: 1.",
)
@options.target
@options.budget
@options.seed
@options.as_json
@takes_model(
    refused={*MATRIX_FLAGS, "per_row", "codes", "scales"} - {"decimal"},
    needing_it={"samples", "labels", "speedup", "effort", "target", "max_flash", "max_ram", "seed"},
)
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
    """Prune a matrix or a network, and round it to few values.

    It reports what that costs. A network is fine-tuned on --samples, which needs the extra `train`. Without
    --density, --levels or --speedup, a network becomes plain int8.
    """
    from dataclasses import replace

    if source.is_network:
        return _quantize_model(source, output, as_json, density=density, levels=levels, **words)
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

    labels = step_labels(result.model, as_json)
    layers = [
        {
            **labels[layer.name],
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
