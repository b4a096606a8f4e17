from pathlib import Path
from typing import Any

import cse_compiler as cc
from cse_compiler.base.errors import unknown
from cse_compiler.cli.gem5 import measure, require_simulator
from cse_compiler.compiler.model_checking import expected, random_samples
from cse_compiler.gem5.experiment import METHODS, System, write_harness

_METHODS: dict[str, tuple[str, str | None]] = {"auto": ("auto", None), **METHODS}


def main(
    path: str,
    output_tensor: str | None,
    output: str,
    simulator: str | None,
    methods: str | None,
    cpu: str,
    clock: str,
    l1: str,
    l2: str,
    l1i: str,
    seed: int,
    as_json: bool,
) -> None:
    system = System(cpu, clock, l1, l2, l1i)
    require_simulator(simulator)
    model, networks = cc.load_model(path, output_tensor), {}
    for name in map(str.strip, (methods or "csr,auto").split(",")):
        if name not in _METHODS:
            raise unknown("method", name, _METHODS)
        (backend, passes), function = _METHODS[name], f"run_{name.replace('-', '_')}"
        networks[name] = cc.emit(
            model, name=function, target="gem5", backend=backend, passes=passes, seed=seed
        )
    x = random_samples(model, 1, seed)
    write_harness(Path(output), networks, x, expected(model, x), system)
    rows: list[dict[str, Any]] = [
        {
            "method": name,
            "executed_adders": sum(int(layer.executed_adders) * layer.vectors for layer in code.layers),
            "bytes": code.nbytes,
        }
        for name, code in networks.items()
    ]
    measure(output, networks, rows, simulator, as_json)
