import time
from typing import Any

import cse_compiler as cc
from cse_compiler.backends.targets import find_target
from cse_compiler.base.timing import Call, time_in_turn
from cse_compiler.cli.bench import is_emulated
from cse_compiler.cli.common.facts import layer_rows, types_of
from cse_compiler.cli.common.peers import peer_for
from cse_compiler.cli.common.printing import report
from cse_compiler.compiler.model_checking import check_network, random_samples
from cse_compiler.model.graph import Model
from cse_compiler.model.saving import is_saved_model

_OURS = "cse-compiler"


def main(
    path: str,
    output_tensor: str | None,
    passes: str | None,
    target: str,
    max_flash: int | None,
    max_ram: int | None,
    batch: int,
    threads: int,
    seed: int,
    as_json: bool,
) -> None:
    emulates = is_emulated(find_target(target), threads, max_flash, max_ram)
    model = cc.load_model(path, output_tensor)
    words: dict[str, Any] = {"passes": passes, "target": target, "batch": batch, "seed": seed}
    if emulates:
        facts = _emulated(model, as_json, max_flash=max_flash, max_ram=max_ram, **words)
    else:
        has_peer = output_tensor is None and not is_saved_model(path)
        facts = _timed(model, path if has_peer else None, threads=threads, **words)
    report(facts, as_json)


def _emulated(model: Model, as_json: bool, **words: Any) -> dict[str, Any]:
    from cse_compiler.emulator import emulate_function

    code, x = cc.emit(model, **words), random_samples(model, 1, words["seed"])
    run = emulate_function(code.object, code.target, code.name, x[0], code.output_shape, code.out_dtype)
    check_network(model, x, run.y[None])
    return {
        "layers": layer_rows(code, as_json, sizes=True),
        **types_of(code),
        "cycles": run.cycles,
        "instructions": run.instructions,
        "flash_bytes": code.nbytes,
        "ram_bytes": code.scratch_bytes + code.stack_bytes,
        "stack_bytes": code.stack_bytes,
        "checked": True,
    }


def _timed(model: Model, path: str | None, **words: Any) -> dict[str, Any]:
    """`path` is for the file's own runtime, and None if there is none that runs just this model."""
    began = time.perf_counter()
    network = cc.compile(model, **words)
    rows: dict[str, dict[str, Any]] = {
        _OURS: {"compile_seconds": time.perf_counter() - began, "note": "checked"}
    }
    x = random_samples(model, words["batch"], words["seed"])
    check_network(model, x, network(x))
    calls: dict[str, Call] = {_OURS: (network, x)}
    if path is not None:
        name, start = peer_for(path)
        try:
            (peer := start(path, x, words["threads"]))(x)
            calls[name], rows[name] = (peer, x), {"note": ""}
        except Exception as error:  # it may be absent, and each runtime has its own errors
            rows[name] = {"note": f"skipped: {' '.join(str(error).split())[:120]}"}
    seconds = time_in_turn(calls)
    for name, taken in seconds.items():
        speedup = {"speedup": [*seconds.values()][-1] / taken} if len(seconds) > 1 else {}
        rows[name] = {"microseconds": 1e6 * taken, **speedup, **rows[name]}
    results = [{"name": name, **row} for name, row in rows.items()]
    return {**types_of(network), "batch": words["batch"], "threads": words["threads"], "results": results}
