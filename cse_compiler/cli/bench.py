import math
import time
from typing import TYPE_CHECKING, Any

import click

from cse_compiler.base.errors import CompileError, option
from cse_compiler.cli.common import options
from cse_compiler.cli.common.printing import report
from cse_compiler.cli.model_flag import takes_model

if TYPE_CHECKING:
    from cse_compiler.backends.targets import Target

_DENSE_ENTRIES = 2**28
_QUICK_TO_UNROLL = 30_000


@click.command()
@options.matrix_file
@options.dtype
@options.input_range
@options.passes("what suits each backend")
@options.target
@options.budget
@options.batch
@options.threads
@options.seed
@options.as_json
@takes_model
def bench(as_json: bool, max_flash: int | None, max_ram: int | None, **rest: Any) -> None:
    """Time MATRIX on each backend, beside numpy and SciPy.

    "Calls to repay" is the compile time over the time saved against the faster of those two.

    For cortex-m0, cortex-m4, rv32imc and rv32ec, an emulator runs the backends and counts modelled cycles.
    """
    from cse_compiler.backends.targets import find_target
    from cse_compiler.cli.common.source import Source
    from cse_compiler.compiler.options import Options

    words = {
        name: rest.pop(name)
        for name in ("dtype", "input_range", "passes", "target", "batch", "threads", "seed")
    }
    target = find_target(words["target"])
    if is_emulated(target, words["threads"], max_flash, max_ram):
        from cse_compiler.cli.bench_emulated import emulated_results

        del words["threads"]
        words.update(target=target, max_flash=max_flash, max_ram=max_ram)
        report(emulated_results(Source(**rest).load(), Options(**words)), as_json)
    else:
        report(_timed_results(Source(**rest).load(), words), as_json)


def is_emulated(target: "Target", threads: int, max_flash: int | None, max_ram: int | None) -> bool:
    """Also refuses the flags of the other kind of target."""
    if target.is_microcontroller and not target.custom:
        if threads > 1:
            raise CompileError(f"target {target.name!r} has one core; leave out {option('threads')}")
        return True
    if max_flash is not None or max_ram is not None:
        raise CompileError(
            f"{option('max_flash')} and {option('max_ram')} need a target that is emulated, such as "
            f"{option('target', 'cortex-m4')}"
        )
    return False


def _timed_results(source: object, words: dict[str, Any]) -> dict[str, Any]:
    from threadpoolctl import threadpool_limits

    import cse_compiler as cc
    from cse_compiler.base.timing import Call, time_in_turn
    from cse_compiler.compiler.checking import checked_product, random_input, reference_matrix

    chosen = cc.compile(source, **words)  # also pays the imports, which are no backend's own cost
    matrix, x = reference_matrix(source), random_input(chosen, words["batch"], words["seed"])
    calls: dict[str, Call] = {}
    rows: dict[str, dict[str, Any]] = {}
    for name in dict.fromkeys(
        [chosen.backend, "table", "loop", "unrolled", "dense", "csr", "paper-loop", "baseline"]
    ):
        began = time.perf_counter()
        try:
            if name == "unrolled" and name != chosen.backend and matrix.nnz > _QUICK_TO_UNROLL:
                raise CompileError("slow to compile at this size")
            kernel = cc.compile(source, backend=name, **words)
        except CompileError as error:
            rows[name] = {"note": f"skipped: {str(error).partition(';')[0]}"}
            continue
        rows[name] = {
            "compile_seconds": time.perf_counter() - began,
            "note": "auto's choice" * (name == chosen.backend),
        }
        checked_product(kernel, matrix, x)
        calls[name] = kernel, x
    typed, peer_x = matrix.astype(chosen.out_dtype), x.astype(chosen.out_dtype)
    peers: dict[str, Call] = {"scipy": (typed.__matmul__, peer_x)}
    if math.prod(matrix.shape) <= _DENSE_ENTRIES:
        peers["numpy"] = typed.toarray().__matmul__, peer_x
    with threadpool_limits(words["threads"]):
        seconds = time_in_turn(calls | peers)

    best_peer = min(seconds[name] for name in peers)
    results = []
    for name in [*sorted(seconds, key=seconds.__getitem__), *(name for name in rows if name not in seconds)]:
        row, timing = rows.get(name, {"note": ""}), {}
        if name in seconds:
            saved = best_peer - seconds[name]
            repaid = math.ceil(row["compile_seconds"] / saved) if saved > 0 else None
            timing = {
                "microseconds": 1e6 * seconds[name],
                "speedup": best_peer / seconds[name],
                "calls_to_repay": repaid,
            }
        results.append({"name": name, **timing, **row})
    facts = {
        "shape": chosen.shape,
        "dtype": chosen.dtype.name,
        "batch": words["batch"],
        "threads": words["threads"],
    }
    return {**facts, "results": results}
