"""What the verbs report of compiled code."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cse_compiler.backends.network.compiled import CompiledNetwork
    from cse_compiler.model.graph import Model


def facts_of(code: object, *names: str) -> dict[str, Any]:
    """These attributes, in forms that JSON can hold."""
    import numpy as np

    def plain(value: object) -> object:
        if isinstance(value, np.dtype):
            return value.name
        return value.tolist() if isinstance(value, np.ndarray) else value

    return {name: plain(getattr(code, name)) for name in names}


def network_facts(network: "CompiledNetwork", as_json: bool) -> dict[str, Any]:
    """The shapes and types of the first input and output, and of all if there are more."""
    facts = facts_of(network, "input_shape", "output_shape", "dtype", "out_dtype", "target")
    short = network.model._short_names()
    sides = {"input": network.inputs, "output": network.outputs}
    tensors = [
        {"tensor": name if as_json else short[name], "role": role, "shape": shape, "dtype": dtype.name}
        for role, side in sides.items()
        for name, (shape, dtype) in side.items()
    ]
    facts |= {"tensors": tensors} if len(tensors) > 2 else {}
    return facts | (facts_of(network, "state_bytes") if network.state_bytes else {})


def layer_rows(network: "CompiledNetwork", as_json: bool, sizes: bool = False) -> list[dict[str, Any]]:
    """`sizes` takes a build of each layer on its own."""
    labels = step_labels(network.model, as_json)
    return [
        {
            **labels[layer.name],
            "weights": network.model.step(layer.name).matrix.nnz,
            **(facts_of(layer, "shape", "vectors", "backend") if as_json else {}),
            "microkernel": layer.microkernel,
            **({"executed_adders": int(layer.executed_adders)} if as_json else {}),
            "estimated_cycles": round(layer.cycles),
            **({"bytes": layer.nbytes} if sizes else {}),
        }
        for layer in network.layers
    ]


def step_rows(network: "CompiledNetwork", as_json: bool, timings: list[dict[str, Any]]) -> dict[str, Any]:
    """The table of the layers and that of the other steps, with the timing of each step that runs."""
    from cse_compiler.model.homes import Homes

    model, rows = network.model, layer_rows(network, as_json, sizes=True)
    timed = dict(zip(Homes(model).steps_that_run(), timings, strict=True))
    layers = [row | timed.pop(layer.name) for layer, row in zip(network.layers, rows, strict=True)]
    labels = step_labels(model, as_json, "step")
    others = [
        labels[name] | ({"op": model.step(name).op} if as_json else {}) | own for name, own in timed.items()
    ]
    return {"layers": layers, **({"other_steps": others} if others else {})}


def step_labels(model: "Model", as_json: bool, heading: str = "layer") -> dict[str, dict[str, Any]]:
    """How each step's row begins: with its tensor, whose name is whole only in JSON, and what it is."""
    short = model._short_names()
    return {
        name: {heading: name if as_json else short[name], "kind": model.step(name).title} for name in model.nx
    }
