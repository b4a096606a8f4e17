"""The TFLite file that a model was read from, which lets it be written as one again."""

from dataclasses import dataclass
from typing import Any

from cse_compiler.model.tensors import TensorGraph

NOT_TFLITE = (
    "a model is saved as .tflite only if it is a whole TFLite file as loaded, or was quantized from one "
    "with 8-bit layers; save this one as .csem"
)
_KEY = "source_file"


@dataclass(frozen=True, eq=False)
class SourceFile:
    content: bytes
    runtime: str
    operators: dict[str, int]  # for each layer that can take new weights, its operator's place in the file

    def attach_to(self, model: TensorGraph) -> None:
        model.nx.graph[_KEY] = self, _structure(model)

    @staticmethod
    def of(model: TensorGraph) -> "SourceFile | None":
        """None if there is no file, or the model has changed since it was read."""
        source, structure = model.nx.graph.get(_KEY, (None, None))
        return source if source and structure == _structure(model) else None


def _structure(model: TensorGraph) -> Any:
    """Steps are frozen, and equal only to themselves."""
    return (
        model.output_names,
        model.updates,
        {name: (model.step(name), model.inputs(name)) for name in model.nx},
    )
