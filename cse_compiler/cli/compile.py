import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cse_compiler.base.errors import CompileError
from cse_compiler.cli.common import options
from cse_compiler.cli.common.printing import report
from cse_compiler.cli.model_flag import takes_model

if TYPE_CHECKING:
    from cse_compiler import ObjectCode
    from cse_compiler.cli.common.source import Source

_WORDS = (*options.KERNEL_WORDS, "smallest", "max_flash", "max_ram", "seed", "pipeline", "test_bench")


@click.command("compile")
@options.matrix_file
@options.output(
    "An object (.o), assembly (.s), LLVM IR (.ll) or C (.c), with a header beside it; or Verilog (.v). "
    "With --all, a folder.",
    True,
)
@click.option(
    "--name",
    metavar="IDENTIFIER",
    help="The C function or Verilog module. Default: after the output file. With --all, a prefix.",
)
@click.option("--all", "every", is_flag=True, help="Compile every tensor of a model.")
@click.option("--smallest", is_flag=True, help="Prefer the fewest bytes to speed.")
@options.budget
@click.option("--cpu", metavar="NAME", help="The LLVM CPU, for a --target that is a triple.")
@options.kernel
@options.pipeline
@click.option("--test-bench", is_flag=True, help="Verilog: also write a self-checking NAME_tb.v.")
@options.seed
@options.as_json
@takes_model
def compile_(output: str, name: str | None, every: bool, cpu: str | None, as_json: bool, **rest: Any) -> None:
    """Write an object file and a C header, or Verilog."""
    from cse_compiler import emit
    from cse_compiler.backends.objects.header import identifier_from
    from cse_compiler.backends.verilog.code import is_verilog
    from cse_compiler.cli.common.source import Source
    from cse_compiler.cli.verilog import compile_verilog

    words = {word: rest.pop(word) for word in _WORDS}
    if cpu is not None:
        words["target"] += f":{cpu}"
    source = Source(**rest)
    if is_verilog(output):
        report(compile_verilog(source, output, name, words), as_json)
        return
    if every:
        report({"kernels": _compile_all(source, Path(output), name, words)}, as_json)
        return
    code = emit(
        source.load(), output, name=identifier_from(Path(output).stem) if name is None else name, **words
    )
    facts = {
        "shape": code.shape,
        "dtype": code.dtype.name,
        "out_dtype": code.out_dtype.name,
        "target": code.target,
    }
    files = {"output": output, "header": str(Path(output).with_suffix(".h"))}
    report({**_sizes(code), **facts, "passes": code.passes, **files, "explanation": code.explain()}, as_json)


def _sizes(code: "ObjectCode") -> dict[str, Any]:
    names = ["name", "backend", "code_bytes", "constant_bytes", "scratch_bytes"]
    job = code._plan.job
    if job.target.is_microcontroller or job.max_ram is not None:  # elsewhere it takes a second build
        names.append("stack_bytes")
    return {name: getattr(code, name) for name in names if hasattr(code, name)}  # C source lacks some


def _compile_all(
    source: "Source", folder: Path, prefix: str | None, words: dict[str, Any]
) -> list[dict[str, Any]]:
    from cse_compiler import emit
    from cse_compiler.backends.objects.header import check_name, identifier_from

    if source.tensor is not None:
        raise CompileError("give --tensor or --all, not both")
    if prefix is not None:
        check_name(prefix)
    source.note_scale(source.tensors)
    built: dict[str, tuple[str, ObjectCode]] = {}
    for tensor in source.tensors:
        if tensor.problem:
            warnings.warn(f"skipped {tensor.name!r}: {tensor.problem}", stacklevel=1)
            continue
        name = (f"{prefix}_" if prefix else "") + identifier_from(tensor.name)
        while name.upper() in built:  # macros, and some file systems, ignore case
            name += f"_{len(built)}"
        try:
            built[name.upper()] = tensor.name, emit(source.matrix_of(tensor), name=name, **words)
        except CompileError as error:
            raise CompileError(f"tensor {tensor.name!r}: {error}") from error
    if not built:
        raise CompileError(f"{source.path} holds no matrix that can be compiled")
    folder.mkdir(parents=True, exist_ok=True)
    for _, code in built.values():
        code.save(folder / f"{code.name}.o")
    return [{**_sizes(code), "shape": code.shape, "tensor": tensor} for tensor, code in built.values()]
