import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cse_compiler as cc
from cse_compiler.base.errors import CompileError
from cse_compiler.cli.common import options
from cse_compiler.cli.common.facts import facts_of, layer_rows, network_facts
from cse_compiler.cli.common.help import Section, flag, verb
from cse_compiler.cli.common.model_flag import takes_model
from cse_compiler.cli.common.options import MATRIX_FLAGS, refuse_flags
from cse_compiler.cli.common.printing import report

if TYPE_CHECKING:
    from cse_compiler.cli.common.source import Source

_SOFTWARE_FLAGS = {
    "out_dtype",
    "backend",
    "target",
    "cpu",
    "batch",
    "smallest",
    "max_flash",
    "max_ram",
    "every",
}
_VERILOG_FACTS = (
    *("name", "shape", "input_bits", "output_bits", "fraction_bits", "latency", "adders", "levels"),
    *("estimated_luts", "flip_flops", "passes"),
)
_VERILOG_NETWORK_FACTS = (
    *("name", "inputs", "input_bits", "input_tensor", "input_step", "input_offset"),
    *("outputs", "output_bits", "latency", "adders", "comparators", "output_factor", "output_addend"),
)


@verb(
    "compile",
    "compile weights.csv -o layer.o --dtype int8 --target cortex-m0",
    "compile net.tflite --model -o net.o --target stm32l4r5 --max-flash 60k",
    "compile weights.csv -o layer.v --pipeline 2 --test-bench",
)
@options.matrix_file
@options.output(
    "An object (.o), assembly (.s), LLVM IR (.ll) or C (.c), with a header beside it; or Verilog (.v). "
    "With --all, a folder.",
    True,
)
@flag(
    Section.OUTPUT,
    "--name",
    metavar="IDENTIFIER",
    help="The C function or Verilog module. Default: after the output file. With --all, a prefix.",
)
@flag(Section.OUTPUT, "--all", "every", is_flag=True, help="Compile each weight tensor of a model by itself.")
@options.budget
@options.smallest
@flag(Section.CODE, "--cpu", metavar="NAME", help="The LLVM CPU, for a --target that is a triple.")
@options.kernel
@options.pipeline
@flag(Section.VERILOG, "--test-bench", is_flag=True, help="Also write a self-checking NAME_tb.v.")
@options.seed
@options.as_json
@takes_model(refused={*MATRIX_FLAGS, "every", "batch"})
def compile_(
    source: "Source", output: str, name: str | None, every: bool, cpu: str | None, as_json: bool, **words: Any
) -> None:
    """Write a matrix or a network as an object file, C or Verilog."""
    from cse_compiler.backends.objects.header import identifier_from
    from cse_compiler.backends.verilog.code import bench_path, is_verilog
    from cse_compiler.backends.verilog.names import module_name_from

    if is_verilog(output):
        refuse_flags(_SOFTWARE_FLAGS, "Verilog")
    if cpu is not None:
        words["target"] += f":{cpu}"
    if every:
        report({"kernels": _compile_all(source, Path(output), name, words)}, as_json)
        return
    if name is None:
        name = (module_name_from if is_verilog(output) else identifier_from)(Path(output).stem)
    code = cc.emit(source.load(), output, name=name, **words)
    files = {"output": output, "header": str(Path(output).with_suffix(".h"))}
    if is_verilog(output):
        facts = facts_of(code, *(_VERILOG_NETWORK_FACTS if source.is_network else _VERILOG_FACTS))
        facts |= {"output": output} | ({"test_bench": str(bench_path(output))} if words["test_bench"] else {})
    elif source.is_network:
        facts = {"layers": layer_rows(code, as_json, sizes=hasattr(code, "code_bytes"))}
        facts |= (
            facts_of(code, "name") | network_facts(code, as_json) | facts_of(code, *_size_names(code, words))
        )
        facts |= {"max_flash": words["max_flash"], "max_ram": words["max_ram"], **_needs(code), **files}
    else:
        facts = facts_of(code, "name", "backend", "microkernel", *_size_names(code, words))
        facts |= facts_of(code, "shape", "dtype", "out_dtype", "target", "passes")
        facts |= {**_needs(code), **files, "explanation": code.explain()}
    report(facts, as_json)


def _needs(code: Any) -> dict[str, list[str]]:
    """What the header claims. It has the details."""
    from cse_compiler.backends.objects.needs import claimed

    needs = [need.lower().replace("_", " ") for need in claimed(code.header)]
    return {"needs": needs} if needs else {}


def _size_names(code: object, words: dict[str, Any]) -> list[str]:
    from cse_compiler.backends.targets import find_target

    names = ["code_bytes", "constant_bytes", "scratch_bytes"]
    if find_target(words["target"]).is_microcontroller or words["max_ram"] is not None:
        names.append("stack_bytes")  # elsewhere it takes a second build
    return [name for name in names if hasattr(code, name)]  # C source lacks some


def _compile_all(
    source: "Source", folder: Path, prefix: str | None, words: dict[str, Any]
) -> list[dict[str, Any]]:
    from cse_compiler.backends.objects.header import check_name, identifier_from

    if source.tensor is not None:
        raise CompileError("give --tensor or --all, not both")
    if prefix is not None:
        check_name(prefix)
    built: dict[str, tuple[str, cc.ObjectCode]] = {}
    for tensor in source.tensors():
        if tensor.problem:
            warnings.warn(f"skipped {tensor.name!r}: {tensor.problem}", stacklevel=1)
            continue
        name = (f"{prefix}_" if prefix else "") + identifier_from(tensor.name)
        while name.upper() in built:  # macros, and some file systems, ignore case
            name += f"_{len(built)}"
        try:
            built[name.upper()] = tensor.name, cc.emit(source.matrix_of(tensor), name=name, **words)
        except CompileError as error:
            raise CompileError(f"tensor {tensor.name!r}: {error}") from error
    if not built:
        raise CompileError(f"{source.path} holds no matrix that can be compiled")
    folder.mkdir(parents=True, exist_ok=True)
    for _, code in built.values():
        code.save(folder / f"{code.name}.o")
    return [
        facts_of(code, "name", "backend", *_size_names(code, words), "shape") | {"tensor": tensor}
        for tensor, code in built.values()
    ]
