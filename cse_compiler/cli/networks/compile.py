from pathlib import Path

import cse_compiler as cc
from cse_compiler.backends.objects.header import identifier_from
from cse_compiler.backends.targets import find_target
from cse_compiler.backends.verilog.code import is_verilog
from cse_compiler.cli.common.facts import layer_rows, types_of
from cse_compiler.cli.common.printing import report
from cse_compiler.cli.verilog import compile_network


def main(
    path: str,
    output_tensor: str | None,
    output: str,
    name: str | None,
    passes: str | None,
    backend: str,
    target: str,
    cpu: str | None,
    smallest: bool,
    max_flash: int | None,
    max_ram: int | None,
    seed: int,
    verify: bool,
    print_after: bool,
    pipeline: int,
    test_bench: bool,
    as_json: bool,
) -> None:
    if is_verilog(output):
        words = {"passes": passes, "seed": seed, "verify": verify, "print_after": print_after}
        words |= {"pipeline": pipeline, "test_bench": test_bench}
        report(compile_network(cc.load_model(path, output_tensor), output, name, words), as_json)
        return
    target = target if cpu is None else f"{target}:{cpu}"
    code = cc.emit(
        cc.load_model(path, output_tensor),
        output,
        name=identifier_from(Path(output).stem) if name is None else name,
        passes=passes,
        backend=backend,
        target=target,
        smallest=smallest,
        max_flash=max_flash,
        max_ram=max_ram,
        seed=seed,
        verify=verify,
        print_after=print_after,
        pipeline=pipeline,
        test_bench=test_bench,
    )
    sizes = ["code_bytes", "constant_bytes", "scratch_bytes"]
    if find_target(target).is_microcontroller or max_ram is not None:  # elsewhere it takes a second build
        sizes.append("stack_bytes")
    facts = {
        "layers": layer_rows(code, as_json, sizes=True),
        "name": code.name,
        **types_of(code),
        **{size: getattr(code, size) for size in sizes},
        "max_flash": max_flash,
        "max_ram": max_ram,
        "output": output,
        "header": str(Path(output).with_suffix(".h")),
    }
    report(facts, as_json)
