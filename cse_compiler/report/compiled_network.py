"""All that the page knows of one compiled network, as plain JSON values."""

import json
from typing import Any

from cse_compiler.backends.network.object_code import NetworkCode
from cse_compiler.base.markup import printable
from cse_compiler.ir.graph import lower
from cse_compiler.report.compiled_matrix import MOST_BYTES, describe


def describe_network(title: str, code: NetworkCode, most_bytes: int = MOST_BYTES) -> dict[str, Any]:
    model = code.model
    steps: dict[str, dict[str, Any]] = {
        name: {
            "number": number,
            "name": printable(name),
            "op": model.step(name).op,
            "type": str(model.type(name)),
            "details": model.step(name).details(),
        }
        for number, name in enumerate(model.order())
    }
    room = most_bytes - len(json.dumps(steps))
    # Small layers go first, and leave what they do not need to the big ones.
    layers = sorted(code.layers, key=lambda layer: model.step(layer.name).matrix.nnz)
    for done, layer in enumerate(layers):
        graphs = [("input", lower(model.step(layer.name).matrix))]
        graphs += [] if layer.passes == "none" else [(layer.passes, layer.graph)]
        explorer = describe(layer.name, graphs, layer, most_bytes=room // (len(layers) - done))
        steps[layer.name]["layer"] = {"microkernel": layer.microkernel, "cost": round(layer.cycles)}
        if (size := len(json.dumps(explorer))) <= room:
            steps[layer.name]["explorer"] = explorer
            room -= size
    return {
        "title": printable(title),
        "types": printable(f"{' → '.join(code._types)} on {code.target}"),
        "figures": [
            ["estimated cycles", round(code.cycles)],
            ["bytes of code and constants", code.nbytes],
            ["bytes of scratch", code.scratch_bytes],
        ],
        "steps": list(steps.values()),
    }
