"""All that the page knows of one compiled network, as plain JSON values."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from cse_compiler.backends.network.compiled import RoutineObject
from cse_compiler.backends.network.object_code import NetworkCode
from cse_compiler.base.markup import printable
from cse_compiler.compiler.fitting import size_of
from cse_compiler.ir.graph import lower
from cse_compiler.report.compiled_matrix import MOST_BYTES, describe


def describe_network(
    title: str, code: NetworkCode, outlook: Mapping[str, Any], most_bytes: int = MOST_BYTES
) -> dict[str, Any]:
    """`outlook` says what `quantize` could gain."""
    steps, target = _steps(code), code._machine
    described = {
        "title": printable(title),
        "types": printable(" → ".join(code._types)),
        "target": printable(code.target),
        "cycles": round(code.cycles),
        "milliseconds": target.part and target.part.milliseconds(round(code.cycles)),
        "flash": code.nbytes,
        # A host's stack takes a second build to find, and matters little there.
        "ram": size_of(code, target.is_microcontroller).ram,
        "isMicrocontroller": target.is_microcontroller,
        "arena": _arena(code, steps),
        "outlook": outlook,
        "steps": list(steps.values()),
    }
    _add_explorers(code, steps, most_bytes - len(json.dumps(described)))
    return described


def _steps(code: NetworkCode) -> dict[str, dict[str, Any]]:
    """In the order in which they run. One that shares its input's bytes has no code, and so no cost."""
    model, short = code.model, code.model._short_names()
    numbers = {name: number for number, name in enumerate(model.order())}
    steps: dict[str, dict[str, Any]] = {
        name: {
            "number": number,
            "name": printable(short[name]),
            "title": model.step(name).title,
            "type": str(model.type(name)),
            "details": model.step(name).details(),
            "inputs": [numbers[one] for one in model.inputs(name)],
        }
        for name, number in numbers.items()
    }
    layers, counted = {layer.name: layer for layer in code.layers}, set()
    for name in filter(code._routines.__contains__, numbers):
        routine, layer = code._routines[name], layers.get(name)
        own = layer._object if layer else RoutineObject(routine, code._machine)
        # Steps with the same code share one copy, which counts for the first.
        code_bytes = 0 if routine.definitions in counted else own.nbytes - own.helper_bytes
        counted.add(routine.definitions)
        steps[name] |= {"cycles": round(routine.cycles), "flash": code_bytes + len(routine.data)}
        steps[name] |= {"layer": {"microkernel": layer.microkernel}} if layer else {}
    return steps


def _arena(code: NetworkCode, steps: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    kinds = {"tensor": code._arena.tensor_blocks, "scratch": code._arena.scratch_blocks}
    blocks = [
        asdict(block) | {"name": steps[block.name]["name"], "kind": kind}
        for kind, own in kinds.items()
        for block in own
    ]
    return {"size": code._arena.size, "blocks": blocks}


def _add_explorers(code: NetworkCode, steps: dict[str, dict[str, Any]], room: int) -> None:
    """Small layers go first, and leave the room that they do not need to the big ones."""
    layers = sorted(code.layers, key=lambda layer: code.model.step(layer.name).matrix.nnz)
    for done, layer in enumerate(layers):
        graphs = [("input", lower(code.model.step(layer.name).matrix))]
        graphs += [] if layer.passes == "none" else [(layer.passes, layer.graph)]
        explorer = describe(steps[layer.name]["name"], graphs, layer, most_bytes=room // (len(layers) - done))
        if (size := len(json.dumps(explorer))) <= room:
            steps[layer.name]["explorer"] = explorer
            room -= size
