"""Follows the values of an ONNX model back to constants, through subgraphs and local functions."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from cse_compiler.readers.models.onnx.elements import decoded
from cse_compiler.readers.models.onnx.folding import FOLDED, fold
from cse_compiler.readers.models.onnx.nodes import body_of, domain_of, kind_of, subgraphs_of, title_of
from cse_compiler.readers.models.values import CodedArray, NotRead, as_not_read

_LONGEST_CHAIN = 200
_DEEPEST_CALL = 32
_MOST_CALLED_NODES = 1_000_000  # functions that each call the next twice would never end


@dataclass
class _ModelFile:
    folder: str
    functions: dict[tuple[str, str, str], Any]
    called_nodes: int = 0


@dataclass
class ConstantScope:
    """The constants of one graph, or of one call of a function. Each is computed when first asked for."""

    graph: Any
    opset: int
    _model: _ModelFile
    _outer: "ConstantScope | None" = None
    _arguments: dict[str, str] | None = None  # a function sees only these values of `_outer`
    _calls: int = 0
    _known: dict[str, CodedArray] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Any, folder: str) -> "ConstantScope":
        """Those of the main graph. External data is looked for in `folder`."""
        functions = {(one.domain, one.name, one.overload): one for one in model.functions}
        return cls(model.graph, _opset_of(model, 1), _ModelFile(folder, functions))

    def __post_init__(self) -> None:
        graph = self.graph
        self._stored = {tensor.name: tensor for tensor in graph.initializer}
        self._stored |= {tensor.values.name: tensor for tensor in graph.sparse_initializer}
        self._inputs = {value.name for value in graph.input}
        self.makers = {output: node for node in graph.node for output in node.output if output}
        self.users: dict[str, list[Any]] = defaultdict(list)
        for node in graph.node:
            for name in filter(None, node.input):
                self.users[name].append(node)
        self._varying: set[str] = set()
        waiting = [name for name in self.users if name not in self.makers and not self.is_constant(name)]
        waiting += [name for name, node in self.makers.items() if any(subgraphs_of(node))]
        while waiting:
            if (name := waiting.pop()) not in self._varying:
                self._varying.add(name)
                waiting += [output for node in self.users[name] for output in node.output if output]

    def inside(self, subgraph: Any) -> "ConstantScope":
        return ConstantScope(subgraph, self.opset, self._model, self, _calls=self._calls)

    def function_of(self, node: Any) -> Any:
        """The local function that the node calls, or None."""
        return self._model.functions.get((node.domain, node.op_type, node.overload))

    def called_by(self, node: Any) -> "ConstantScope":
        function = self.function_of(node)
        self._model.called_nodes += len(function.node)
        if self._calls >= _DEEPEST_CALL or self._model.called_nodes > _MOST_CALLED_NODES:
            raise NotRead(f"the calls of the function {title_of(node)} are nested too deeply")
        body, arguments = body_of(function, node), dict(zip(function.input, node.input, strict=False))
        _leave_out(body, {name for name in function.input if not arguments.get(name)})
        return ConstantScope(
            body, _opset_of(function, self.opset), self._model, self, arguments, self._calls + 1
        )

    def is_constant(self, name: str) -> bool:
        """Whether the value is the same for every input. `get` may still be unable to compute it."""
        if name in self._stored or name in self.makers:
            return name not in self._varying
        outer_name = self._outer_name(name)
        return bool(self._outer and outer_name and self._outer.is_constant(outer_name))

    def names(self, name: str) -> tuple[str, ...]:
        """From the stored tensor that a constant comes from to the value itself."""
        trail = [name]
        while self.is_constant(trail[-1]) and trail[-1] in self.makers and len(trail) < _LONGEST_CHAIN:
            if not (source := next(iter(self.makers[trail[-1]].input), "")):
                break
            trail.append(source)
        if self._outer and (outer_name := self._outer_name(trail[-1])):
            trail += reversed(self._outer.names(outer_name))
        return tuple(dict.fromkeys(reversed(trail)))

    def strings(self, name: str) -> list[bytes]:
        """Those of a stored tensor of text, or else none."""
        return list(getattr(self._stored.get(name), "string_data", ()))

    def get(self, name: str, depth: int = 0) -> CodedArray:
        if not self.is_constant(name):
            raise NotRead("its weights are computed at run time")
        if name not in self._known:
            self._known[name] = self._compute(name, depth + 1)
        return self._known[name]

    def _outer_name(self, name: str) -> str:
        if name in self._stored or name in self.makers or name in self._inputs:
            return ""
        return name if self._arguments is None else self._arguments.get(name, "")

    def _compute(self, name: str, depth: int) -> CodedArray:
        if name in self._stored:
            with as_not_read(f"the tensor {name!r}"):
                return decoded(self._stored[name], self._model.folder)
        if depth > _LONGEST_CHAIN:
            raise NotRead(f"its weights pass through more than {_LONGEST_CHAIN} nodes")
        if name not in self.makers:
            assert self._outer is not None
            return self._outer.get(self._outer_name(name), depth)
        node = self.makers[name]
        with as_not_read(f"the {title_of(node)} node that makes {name!r}"):
            if kind_of(node) in FOLDED:
                inputs = {one: self.get(one, depth) for one in node.input if one}
                return fold(node, name, inputs, self.opset, self._model.folder)
            if function := self.function_of(node):
                return self.called_by(node).get(function.output[list(node.output).index(name)], depth)
        raise NotRead(f"its weights come from a {title_of(node)} node, which is not read")


def _opset_of(holder: Any, default: int) -> int:
    return next((int(one.version) for one in holder.opset_import if not domain_of(one)), default)


def _leave_out(graph: Any, names: set[str]) -> None:
    """An argument that a call leaves out is left out wherever the function passes it on."""
    for node in graph.node if names else ():
        node.input[:] = ["" if name in names else name for name in node.input]
        for subgraph in subgraphs_of(node):
            _leave_out(subgraph, names)
