"""All that keeps a network from compiling, gathered so that one refusal names it.

An importer goes on past an operator that it cannot read. Where the file tells the type of that operator's
result, a placeholder takes its place, so that the later operators are still checked in full.
"""

import re
from collections.abc import Sequence

import networkx as nx

from cse_compiler.base.arrays import DType
from cse_compiler.base.errors import CompileError, advice, option
from cse_compiler.model.graph import Model
from cse_compiler.model.steps import Dequantize, Input, Pad, Pointwise, Quantize, State

UNSUPPORTED = "this operator is not supported"
_PARTICULARS = re.compile(r"'[^']*'|\([\d, -]*\)|\[[\d, -]*\]")  # names and shapes
_NO_WORK = Input | Pad | Quantize | Dequantize | Pointwise


class Obstacles:
    def __init__(self) -> None:
        self._found: dict[tuple[str, str], list[str]] = {}
        self._stop: str | None = None

    def __bool__(self) -> bool:
        return bool(self._found)

    def add(self, text: str, operator: str = "", cause: str = "") -> None:
        """Operators of one kind that fail for the same cause are one obstacle."""
        self._found.setdefault((operator, _PARTICULARS.sub("", cause or text)), []).append(text)

    def offer_stop(self, name: str, model: Model, tensor: str) -> None:
        """The file's `name` comes before an obstacle. It is advised if it compiles, and is worth that."""
        steps = {one: model.step(one) for one in (tensor, *nx.ancestors(model.nx, tensor))}
        compiles = not any(isinstance(steps[one], Input) for one in steps.keys() - model.input_names)
        compiles &= not any(isinstance(step, State) for step in steps.values())  # its update may not
        computes = not all(step.only_moves or isinstance(step, _NO_WORK) for step in steps.values())
        if self._stop is None and compiles and computes:
            self._stop = name

    def refuse_any(self) -> None:
        if not self._found:
            return
        texts = [
            first + f" (and {len(more)} more like it)" * bool(more) for first, *more in self._found.values()
        ]
        message, them = texts[0], "it"
        if len(texts) > 1:
            listed = "; ".join(f"({number}) {text}" for number, text in enumerate(texts, 1))
            message, them = f"it has {len(texts)} obstacles: {listed}", "them"
        if self._stop is not None:
            message += f"; {output_option(self._stop)} stops before {them}"
        raise CompileError(message)


def output_option(name: str | None = None) -> str:
    return advice(option("output", name), option("output_tensor", name))


def placeholder(model: Model, shape: Sequence[int], dtype: DType) -> str:
    """A further input of the model. Raises CompileError for a type that no model can hold."""
    name = f"placeholder {len(model.nx)}"
    model.nx.add_node(name, **Model(shape, dtype).nx.nodes["x"])
    return name
