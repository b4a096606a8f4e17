"""The values behind an obstacle. ONNX's shape inference gives most of them a placeholder."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import onnx

from cse_compiler.base.errors import CompileError
from cse_compiler.model.graph import Model
from cse_compiler.readers.file import File
from cse_compiler.readers.models.obstacles import UNSUPPORTED, placeholder
from cse_compiler.readers.models.onnx.folding import FOLDED
from cse_compiler.readers.models.onnx.network.calls import RULES, Call, NodeOutput
from cse_compiler.readers.models.onnx.network.views import View
from cse_compiler.readers.models.onnx.nodes import kind_of
from cse_compiler.readers.models.values import NotRead


class UnreadValues:
    def __init__(
        self, file: File, model: Model, values: dict[str, NodeOutput], batches: tuple[int, ...]
    ) -> None:
        self._file, self._model, self._values, self._batches = file, model, values, batches
        self._unknown: set[str] = set()  # those without a placeholder
        self._sizes: set[str] = set()  # those of them that come from shapes alone

    def add(self, names: Iterable[str]) -> None:
        for name in filter(None, names):
            if name not in self._sizes and (view := self._placeholder(name)):
                self._values[name] = view
            else:
                self._unknown.add(name)

    def is_read_by(self, node: Any) -> bool:
        return not self._unknown.isdisjoint(node.input)

    def check_kind(self, call: Call) -> None:
        """All that can be said of a node whose inputs are not known."""
        node, kind = call.node, kind_of(call.node)
        reads_data = any(
            call.varies(place) or name in self._unknown - self._sizes for place, name in enumerate(node.input)
        )
        if kind == ("", "Shape") or (kind in FOLDED and not reads_data):
            self._sizes.update(node.output)
        elif kind not in RULES and not call.constants.function_of(node):
            raise NotRead(UNSUPPORTED)

    def _placeholder(self, name: str) -> View | None:
        if (kind := self._types.get(name)) is None or not kind.elem_type or not kind.shape.dim:
            return None
        first, *sides = (side.dim_value for side in kind.shape.dim)
        if first == (self._batches[0] if len(self._batches) == 1 else 0):
            with suppress(CompileError):
                dtype = onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type)
                return View.of(self._model, placeholder(self._model, sides, dtype), first)
        return None

    @cached_property
    def _types(self) -> dict[str, Any]:
        model = onnx.load_model_from_string(self._file.content)
        with suppress(onnx.shape_inference.InferenceError, onnx.checker.ValidationError, ValueError):
            model = onnx.shape_inference.infer_shapes(model, data_prop=True)
        graph = model.graph
        return {one.name: one.type.tensor_type for one in (*graph.input, *graph.value_info, *graph.output)}
