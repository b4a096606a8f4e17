"""`csec compile` with a .v file for its output."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from cse_compiler.cli.model_flag import refuse_flags

if TYPE_CHECKING:
    from cse_compiler.cli.source import Source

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


def compile_verilog(source: "Source", output: str, name: str | None, words: dict[str, Any]) -> dict[str, Any]:
    """Writes the files, and returns what to report."""
    from cse_compiler import emit
    from cse_compiler.backends.verilog.code import bench_path
    from cse_compiler.backends.verilog.names import module_name_from

    refuse_flags(_FOR_SOFTWARE, "Verilog")
    name = module_name_from(Path(output).stem) if name is None else name
    code = emit(source.load(), output, name=name, **words)
    facts = {fact: getattr(code, fact) for fact in (*_FACTS, "estimated_luts", "flip_flops", "passes")}
    return (
        facts | {"output": output} | ({"test_bench": str(bench_path(output))} if words["test_bench"] else {})
    )
