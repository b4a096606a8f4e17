"""`csec compile` with a .v file for its output."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cse_compiler.cli.model_flag import refuse_flags

if TYPE_CHECKING:
    from cse_compiler.cli.common.source import Source

_FOR_SOFTWARE = {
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
_FACTS = ("name", "shape", "input_bits", "output_bits", "fraction_bits", "latency", "adders", "levels")
_NETWORK_FACTS = (
    *("name", "inputs", "input_bits", "input_tensor", "input_step", "input_offset"),
    *("outputs", "output_bits", "latency", "adders", "comparators"),
)


def compile_verilog(source: "Source", output: str, name: str | None, words: dict[str, Any]) -> dict[str, Any]:
    """Writes the files, and returns what to report."""
    code, files = _written(source.load, output, name, words)
    return {fact: getattr(code, fact) for fact in (*_FACTS, "estimated_luts", "flip_flops", "passes")} | files


def compile_network(model: object, output: str, name: str | None, words: dict[str, Any]) -> dict[str, Any]:
    code, files = _written(lambda: model, output, name, words)
    line = {fact: getattr(code, fact).tolist() for fact in ("output_factor", "output_addend")}
    return {fact: getattr(code, fact) for fact in _NETWORK_FACTS} | line | files


def _written(
    load: Callable[[], object], output: str, name: str | None, words: dict[str, Any]
) -> tuple[Any, dict[str, str]]:
    from cse_compiler import emit
    from cse_compiler.backends.verilog.code import bench_path
    from cse_compiler.backends.verilog.names import module_name_from

    refuse_flags(_FOR_SOFTWARE, "Verilog")
    name = module_name_from(Path(output).stem) if name is None else name
    code = emit(load(), output, name=name, **words)
    return code, {"output": output} | ({"test_bench": str(bench_path(output))} if words["test_bench"] else {})
