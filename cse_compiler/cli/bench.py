import math
import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import cse_compiler as cc
from cse_compiler.base.errors import CompileError, option
from cse_compiler.cli.common import options
from cse_compiler.cli.common.facts import facts_of, network_facts, step_rows
from cse_compiler.cli.common.help import verb
from cse_compiler.cli.common.model_flag import takes_model
from cse_compiler.cli.common.printing import report

if TYPE_CHECKING:
    from cse_compiler.base.timing import TimedCall
    from cse_compiler.cli.common.source import Source

_TIMED_BACKENDS = ("table", "loop", "unrolled", "dense", "csr", "paper-loop", "baseline")
_QUICK_TO_UNROLL = 30_000
_COMPARED_SAMPLES = 32
_OURS = "cse-compiler"

# By the name in the table of results.
Codes = dict[str, Any]
Rows = dict[str, dict[str, Any]]


@verb("bench", "bench weights.csv --batch 64", "bench net.tflite --model --target stm32l4r5")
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
@takes_model()
def bench(
    source: "Source", threads: int, max_flash: int | None, max_ram: int | None, as_json: bool, **words: Any
) -> None:
    """Time a matrix or a network, here or in an emulator.

    A matrix is timed on each backend, beside numpy and SciPy. "Calls to repay" is the compile time over the
    time saved against the faster of those two. A network is timed beside its file's own runtime, if that is
    installed, and its outputs are compared with that runtime's.

    For a microcontroller, an emulator counts modelled cycles, for each backend or each step. On a part such
    as stm32l4r5 they include the wait states of its flash, and are given in milliseconds too.
    """
    from cse_compiler.backends.targets import find_target

    target = find_target(words["target"])
    if target.is_microcontroller:
        if threads > 1:
            raise CompileError(f"target {target.name!r} has one core; leave out {option('threads')}")
        facts = _emulated(source, words | {"max_flash": max_flash, "max_ram": max_ram}, as_json)
    elif max_flash is not None or max_ram is not None:
        raise CompileError(
            f"{option('max_flash')} and {option('max_ram')} need a target that is emulated, such as "
            f"{option('target', 'cortex-m4')}"
        )
    else:
        facts = _timed(source, words | {"threads": threads}, as_json)
    report(facts, as_json)


def _timed(source: "Source", words: dict[str, Any], as_json: bool) -> dict[str, Any]:
    from threadpoolctl import threadpool_limits

    from cse_compiler.base.timing import time_in_turn
    from cse_compiler.cli.common.checking import check, random_x, result_of, samples_to_check
    from cse_compiler.cli.common.peers import matrix_peers
    from cse_compiler.cli.common.runtimes import differences, timed_runtime
    from cse_compiler.compiler.checking import reference_matrix

    loaded = source.load()
    chosen, first = _compiled(loaded, "checked", **words)
    x = random_x(chosen, loaded, words["batch"], words["seed"])
    if source.is_network:
        facts, batch = network_facts(chosen, as_json), words["batch"]
        codes, rows = {_OURS: chosen}, {_OURS: first}
        peers, notes = timed_runtime(source, loaded, x, words["threads"])
        calls_to_compare = math.ceil(samples_to_check(loaded, _COMPARED_SAMPLES) / batch)
        samples = random_x(chosen, loaded, calls_to_compare * batch, words["seed"])
        compared = differences(source, loaded, samples, result_of(chosen, samples), batch)
    else:  # the first compile paid the imports, which are no backend's own cost
        facts, matrix = facts_of(chosen, "shape", "dtype"), reference_matrix(loaded)
        codes, rows = _compile_each_backend(loaded, chosen.backend, matrix.nnz, words)
        peers, notes, compared = matrix_peers(matrix, x, chosen.out_dtype), {}, {}
    for code in codes.values():
        check(code, loaded, x, result_of(code, x))
    calls: dict[str, TimedCall] = {name: (code, x) for name, code in codes.items()}
    if isinstance(x, tuple):
        calls[_OURS] = lambda inputs: chosen(*inputs), x
    with threadpool_limits(words["threads"]):
        seconds = time_in_turn(calls | peers)

    rows |= {name: {"note": notes.get(name, "")} for name in [*peers, *notes]}
    best_peer = min((seconds[name] for name in peers), default=None)
    results = []
    for name, row in rows.items():
        timing: dict[str, Any] = {"microseconds": 1e6 * seconds[name]} if name in seconds else {}
        if timing and best_peer is not None:
            timing["speedup"], saved = best_peer / seconds[name], best_peer - seconds[name]
            if not source.is_network:
                timing["calls_to_repay"] = math.ceil(row["compile_seconds"] / saved) if saved > 0 else None
        results.append({"name": name, **timing, **row})
    if not source.is_network:
        results.sort(key=lambda row: row.get("microseconds", math.inf))
    return {**facts, "batch": words["batch"], "threads": words["threads"], "results": results, **compared}


def _compiled(loaded: object, note: str, **words: Any) -> tuple[Any, dict[str, Any]]:
    began = time.perf_counter()
    code = cc.compile(loaded, **words)
    named = facts_of(code, "microkernel") if isinstance(code, cc.Kernel) else {}
    return code, {"compile_seconds": time.perf_counter() - began, **named, "note": note}


def _compile_each_backend(
    loaded: object, chosen: str, nonzeros: int, words: dict[str, Any]
) -> tuple[Codes, Rows]:
    codes: Codes = {}
    rows: Rows = {}
    for name in dict.fromkeys([chosen, *_TIMED_BACKENDS]):
        try:
            if name == "unrolled" and name != chosen and nonzeros > _QUICK_TO_UNROLL:
                raise CompileError("slow to compile at this size")
            codes[name], rows[name] = _compiled(
                loaded, "auto's choice" * (name == chosen), backend=name, **words
            )
        except CompileError as error:
            rows[name] = {"note": f"skipped: {str(error).partition(';')[0]}"}
    return codes, rows


def _emulated(source: "Source", words: dict[str, Any], as_json: bool) -> dict[str, Any]:
    from cse_compiler.backends.targets import find_target
    from cse_compiler.cli.common.checking import check, random_x
    from cse_compiler.cli.common.runtimes import differences
    from cse_compiler.compiler.fitting import size_of
    from cse_compiler.emulator import emulate
    from cse_compiler.emulator.cores import emulated_core
    from cse_compiler.model.calls import as_several

    emulated_core(words["target"])  # a refusal should not wait for the compile
    loaded, part = source.load(), find_target(words["target"]).part

    def timing(cycles: int) -> dict[str, Any]:
        return {"cycles": cycles, **({"milliseconds": part.milliseconds(cycles)} if part else {})}

    def measure(code: Any) -> dict[str, Any]:
        x = random_x(code, loaded, words["batch"], words["seed"])
        # A network's object takes one sample.
        run = emulate(code, [one[0] for one in as_several(x)] if source.is_network else x)
        y = [one[None] for one in as_several(run.y)] if source.is_network else run.y
        check(code, loaded, x, y)
        facts = {
            **timing(run.cycles),
            "instructions": run.instructions,
            "flash_bytes": code.nbytes,
            "ram_bytes": size_of(code).ram,
            "stack_bytes": code.stack_bytes,
        }
        if not source.is_network:
            return facts
        tables = step_rows(code, as_json, [*map(timing, run.step_cycles)])
        facts = tables | network_facts(code, as_json) | facts
        return facts | {"checked": True} | differences(source, loaded, x, y, 1)

    if source.is_network:
        return measure(cc.emit(loaded, **words))
    chosen, limits, codes, notes = _emit_each_backend(loaded, **words)
    results: list[dict[str, Any]] = [
        {
            "name": name,
            **(facts_of(codes[name], "microkernel") | measure(codes[name]) if name in codes else {}),
            "note": note,
        }
        for name, note in notes.items()
    ]
    results.sort(key=lambda row: row.get("cycles", math.inf))
    facts = {**facts_of(chosen, "shape", "dtype"), "batch": words["batch"], "target": chosen.target}
    return {**facts, "max_flash": limits[0], "max_ram": limits[1], "results": results}


def _emit_each_backend(
    loaded: object, target: str, **words: Any
) -> tuple["cc.ObjectCode", tuple[int | None, int | None], Codes, dict[str, str]]:
    """Returns auto's object, its limits on flash and RAM, and the backends' objects and notes."""
    from cse_compiler.backends.targets import find_target
    from cse_compiler.compiler.fitting import budget_of, fitted, size_of
    from cse_compiler.compiler.options import Options
    from cse_compiler.compiler.pipeline import Prepared
    from cse_compiler.compiler.selector import Selector

    given = Options(target=find_target(target), **words)
    prepared = Prepared.of(loaded, given)
    budget, chosen = budget_of(prepared, given), fitted(prepared, given, "kernel")
    selector = Selector(prepared, "auto")

    def emit(backend: str) -> "cc.ObjectCode":
        """Beyond the default budget if need be, which shows what more flash would buy."""
        try:
            within = replace(given, backend=backend, max_flash=budget.flash, max_ram=budget.ram)
            return fitted(prepared, within, "kernel")
        except CompileError:
            if given.budget.is_set:
                raise
            return fitted(prepared, replace(given, backend=backend), "kernel")

    codes, notes = {}, {name: f"skipped: {reason}" for name, reason in selector.left_out.items()}
    for name in dict.fromkeys(one.microkernel.backend for one in selector.choices):
        try:
            codes[name] = code = chosen if name == chosen.backend else emit(name)
        except CompileError as error:
            notes[name] = f"skipped: {error}"
            continue
        is_over = not budget.holds(size_of(code))
        notes[name] = ", ".join(["auto's choice"] * (code is chosen) + ["over the default budget"] * is_over)
    return chosen, budget, codes, notes
