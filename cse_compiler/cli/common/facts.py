"""What the verbs report of a compiled network."""

from typing import Any

from cse_compiler.backends.network.compiled import CompiledNetwork

_LONGEST_NAME = 40


def types_of(network: CompiledNetwork) -> dict[str, Any]:
    return {
        "input_shape": network.input_shape,
        "output_shape": network.output_shape,
        "dtype": network.dtype.name,
        "out_dtype": network.out_dtype.name,
        "target": network.target,
    }


def layer_rows(network: CompiledNetwork, as_json: bool, sizes: bool = False) -> list[dict[str, Any]]:
    """`sizes` takes a build of each layer on its own."""
    return [
        {
            "layer": layer.name if as_json else shortened(layer.name),
            "shape": layer.shape,
            "weights": network.model.step(layer.name).matrix.nnz,
            "vectors": layer.vectors,
            "backend": layer.backend,
            "executed_adders": int(layer.executed_adders),
            "estimated_cycles": round(layer.cycles),
            **({"bytes": layer.nbytes} if sizes else {}),
        }
        for layer in network.layers
    ]


def shortened(name: str) -> str:
    """Converters join the names of all that they fuse."""
    kept = (_LONGEST_NAME - 3) // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:kept]}...{name[-kept:]}"
