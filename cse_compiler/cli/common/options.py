"""Flags that several verbs share, and the refusal of those that do not apply."""

from collections.abc import Callable, Collection
from typing import Any

import click

from cse_compiler.base.errors import CompileError
from cse_compiler.base.sizes import byte_count
from cse_compiler.cli.common.help import Section, flag
from cse_compiler.cli.common.paths import INPUT, OUTPUT

Decorator = Callable[[Any], Any]

# The flags that describe a matrix or its x. A network and a saved kernel have settled these already.
MATRIX_FLAGS = {
    *("tensor", "transpose", "dequantize", "header", "index_column", "delimiter", "decimal", "triplets"),
    *("shape", "dtype", "out_dtype"),
}


def refuse_flags(names: Collection[str], subject: str) -> None:
    """Fails if the user typed one of these flags, even with its default value."""
    context = click.get_current_context()
    for one in context.command.params:
        if (
            one.name in names
            and context.get_parameter_source(one.name) == click.core.ParameterSource.COMMANDLINE
        ):
            raise CompileError(f"{one.opts[-1]} does not apply to {subject}")


def _together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


# These are fields of `Source`.
matrix_file = _together(
    click.argument("path", metavar="FILE", type=INPUT),
    flag(Section.READING, "--tensor", metavar="NAME", help="The tensor of a model or .npz to take."),
    flag(Section.READING, "--transpose", is_flag=True, help="The file's rows are inputs."),
    flag(Section.READING, "--dequantize", is_flag=True, help="Apply a quantized layer's scale to its codes."),
    flag(
        Section.READING,
        "--header",
        type=click.IntRange(0),
        metavar="LINES",
        help="Text: lines to skip; 0 for none.",
    ),
    flag(
        Section.READING,
        "--index-column/--no-index-column",
        default=None,
        help="Text: whether column 1 holds labels.",
    ),
    flag(Section.READING, "--delimiter", metavar="CHAR", help="Text: one character, 'tab' or 'space'."),
    flag(Section.READING, "--decimal", type=click.Choice([".", ","]), help="Text: the decimal mark."),
    flag(
        Section.READING,
        "--triplets",
        type=click.IntRange(0, 1),
        metavar="0|1",
        help="Text: lines are row, column and value, counted from 0 or 1.",
    ),
    flag(
        Section.READING,
        "--shape",
        metavar="ROWSxCOLUMNS",
        help="Text: the size of triplets or of a flat C array.",
    ),
)

dtype = flag(
    Section.VECTORS,
    "--dtype",
    metavar="TYPE",
    help="Type of x: float32, float64, int8, uint8, int16 or int32.",
)
out_dtype = flag(
    Section.VECTORS, "--out-dtype", metavar="TYPE", help="Type of y for integer x: int32 (wraps) or int64."
)
backend = flag(
    Section.CODE,
    "--backend",
    default="auto",
    metavar="NAME",
    help="auto, table, loop, unrolled, dense, csr, paper-loop, baseline or expanded; or one microkernel.",
)
target = flag(
    Section.CODE,
    "--target",
    default="host",
    metavar="NAME",
    help="host, x86-64, x86-64-v3, x86-64-v3-vnni, x86-64-v4, x86-64-v4-vnni, gem5, aarch64, "
    "aarch64-dotprod, cortex-m0, cortex-m0plus, cortex-m3, cortex-m4, cortex-m7, cortex-m23, cortex-m33, "
    "cortex-m55, rv32imc, rv32ec, the parts stm32f4, stm32l4r5, stm32g0 and rp2040, or an LLVM "
    "triple[:cpu[:features]].",
)
batch = flag(
    Section.VECTORS,
    "--batch",
    type=click.IntRange(1),
    default=1,
    metavar="B",
    help="The batch size to tune for.",
)
threads = flag(
    Section.CODE,
    "--threads",
    type=click.IntRange(1),
    default=1,
    metavar="N",
    help="Threads that share a batch.",
)
seed = flag(
    Section.CODE, "--seed", type=click.IntRange(0), default=0, metavar="N", help="Seed of the searches."
)
as_json = flag(Section.OUTPUT, "--json", "as_json", is_flag=True, help="Report as JSON.")


def passes(default: str) -> Decorator:
    text = f"A pipeline, or none, paper, fast or best. Default: {default}."
    return flag(Section.CODE, "--passes", metavar="PIPELINE", help=text)


def _two_numbers(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    try:
        low, high = map(float, text.split(":")) if text is not None else (None, None)
    except ValueError:
        raise click.BadParameter(f"write the least and the most value as in 0:15, not {text!r}") from None
    return None if text is None else (low, high)


input_range = flag(
    Section.VECTORS,
    "--input-range",
    metavar="LOW:HIGH",
    callback=_two_numbers,
    help="The least and the most that x holds, which can make integer code faster.",
)


def _size(context: click.Context, parameter: click.Parameter, text: str | None) -> int | None:
    try:
        return None if text is None else byte_count("it", text)
    except CompileError as error:
        raise click.BadParameter(str(error)) from None


budget = _together(
    flag(
        Section.BUDGET,
        "--max-flash",
        metavar="SIZE",
        callback=_size,
        help="The most bytes of code and constants, as in 60000, 60k or 1M; 64Ki is 65,536.",
    ),
    flag(Section.BUDGET, "--max-ram", metavar="SIZE", callback=_size, help="The same for scratch and stack."),
)
smallest = flag(Section.BUDGET, "--smallest", is_flag=True, help="Prefer the fewest bytes to speed.")
pipeline = flag(
    Section.VERILOG,
    "--pipeline",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="The adder levels between registers. Default: 0, no registers.",
)
watch = _together(
    flag(
        Section.PASSES,
        "--verify",
        is_flag=True,
        help="After each pass, check the graph and that it still computes T.",
    ),
    flag(Section.PASSES, "--print-after", is_flag=True, help="Print the graph to stderr after each pass."),
)
# These have the names of the keywords of `compile` and `emit`, so verbs pass them on as `**words`.
kernel = _together(
    dtype, out_dtype, input_range, passes("what suits the backend"), backend, target, batch, watch
)


def output(text: str, required: bool = False) -> Decorator:
    return flag(Section.OUTPUT, "-o", "--output", type=OUTPUT, metavar="PATH", required=required, help=text)
