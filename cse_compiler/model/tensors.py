"""A model's graph: a node for each tensor, with the step that makes it."""

import operator
import warnings
from collections.abc import Sequence
from typing import Any, Self

import networkx as nx
import numpy as np
from numpy.typing import DTypeLike

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.matrix import exact_array
from cse_compiler.ir.ranges import Interval
from cse_compiler.model.numbers import brief, broadcasts, holds, limits
from cse_compiler.model.step import FLOAT32, TENSOR_TYPES
from cse_compiler.model.steps import Input, Layer, Step, TensorType

_MOST_ELEMENTS = 2**28
_FLOATS = np.finfo(FLOAT32)


class TensorGraph:
    """Nodes have `op`, `step`, `inputs`, `shape`, `dtype` and perhaps `scale`, `zero_point` and `range`."""

    def __init__(
        self,
        shape: int | Sequence[int],
        dtype: DTypeLike = "float32",
        name: str = "x",
        *,
        scale: Any = None,
        zero_point: Any = None,
        input_range: tuple[int, int] | None = None,
    ) -> None:
        self.nx = nx.DiGraph(input=name, output=name)
        try:
            kind = TensorType(tuple(map(operator.index, np.atleast_1d(shape))), np.dtype(dtype))
        except (TypeError, ValueError):
            raise CompileError(
                f"a model's input needs a shape and a type, not {shape!r} and {dtype!r}"
            ) from None
        kind, known = _checked(name, kind), {"scale": scale, "zero_point": zero_point}
        _check_quantization(kind, _given(known))
        if input_range is not None:
            is_pair = kind.dtype != FLOAT32 and np.shape(input_range) == (2,)
            if not (is_pair and holds(kind.dtype, input_range) and input_range[0] <= input_range[1]):
                raise CompileError(
                    f"input_range must be the least and the most of an integer x, not {input_range!r}"
                )
            known["range"] = Interval(*map(int, input_range))
        self.nx.add_node(name, op="input", step=Input(), inputs=(), **kind._asdict(), **_given(known))

    @property
    def input(self) -> str:
        return str(self.nx.graph["input"])

    @property
    def output(self) -> str:
        return str(self.nx.graph["output"])

    def step(self, name: str) -> Any:
        return self.nx.nodes[name]["step"]

    def inputs(self, name: str) -> tuple[str, ...]:
        return tuple(self.nx.nodes[name]["inputs"])

    def type(self, name: str) -> TensorType:
        return TensorType(self.nx.nodes[name]["shape"], self.nx.nodes[name]["dtype"])

    def order(self) -> list[str]:
        """Every tensor after its inputs: the order in which the steps run."""
        places = {name: place for place, name in enumerate(self.nx)}
        return list(nx.lexicographical_topological_sort(self.nx, places.get))

    def range(self, name: str) -> Interval:
        """Of an integer tensor."""
        known = self.nx.nodes[name].get("range")
        return Interval.of_type(self.type(name).dtype) if known is None else Interval(*map(int, known))

    def bounds(self, name: str) -> Array:
        """The range in the form that `Step.bounds` takes. That of a float tensor is infinite."""
        dtype = self.type(name).dtype
        return np.array(limits(dtype) if dtype == FLOAT32 else self.range(name), np.float64)[:, None]

    def input_range(self, name: str) -> Interval | None:
        """Of all that a layer multiplies, its pads included. None for floats."""
        (x,), layer = self.inputs(name), self.step(name)
        if self.type(x).dtype == FLOAT32:
            return None
        low, high = self.range(x)
        if isinstance(layer, Layer) and layer.window and layer.window.is_padded:
            low, high = min(low, int(layer.pad_value)), max(high, int(layer.pad_value))
        return Interval(low, high)

    def add(self, step: Step, *inputs: str, name: str | None = None, **known: Any) -> str:
        """Make a new tensor, and return its name, which gets a suffix if it is taken."""
        base = name = name or step.op
        number = 1
        while name in self.nx:
            number += 1
            name = f"{base}.{number}"
        self.put(name, step, *inputs, **known)
        return name

    def put(self, name: str, step: Step, *inputs: str, **known: Any) -> None:
        """Say how a tensor, new or not, is made."""
        try:
            step.require(len(inputs) == step.arity, f"takes {step.arity} tensors, not {len(inputs)}")
            step.require(all(source in self.nx for source in inputs), "reads a tensor that nothing makes")
            kinds = [self.type(source) for source in inputs]
            step = step.for_channels(kinds[0].channels) if kinds else step
            kind = step.result(*kinds)
        except CompileError as error:
            raise CompileError(f"tensor {name!r}: {error}") from None
        attributes = {**_checked(name, kind)._asdict(), **_given(known)}
        self.nx.add_node(name, op=step.op, step=step, inputs=inputs, **attributes)
        self.nx.remove_edges_from(list(self.nx.in_edges(name)))
        self.nx.add_edges_from((source, name) for source in inputs)

    def finish(self, output: str) -> Self:
        """Name the output, and drop what it does not need."""
        self.nx.graph["output"] = output
        self.nx.remove_nodes_from(set(self.nx) - nx.ancestors(self.nx, output) - {output, self.input})
        return self

    def copy(self) -> Self:
        other = object.__new__(type(self))
        other.nx = self.nx.copy()
        return other

    def rebuilt(self, ranges: bool = False) -> Self:
        """A copy in which every step is checked again, since `nx` may have been edited."""
        keys = ("scale", "zero_point", "range") if ranges else ("scale", "zero_point")
        first = self.nx.nodes[self.input]
        other = type(self)(*self.type(self.input), self.input, input_range=first.get("range"))
        other.nx.nodes[self.input].update({key: first[key] for key in keys if key in first})
        if not nx.is_directed_acyclic_graph(self.nx):
            raise CompileError("the model's graph has a circle")
        for name in self.order():
            if name != self.input:
                node = self.nx.nodes[name]
                other.put(name, node["step"], *node["inputs"], **{key: node.get(key) for key in keys})
        return other.finish(self.output)

    @np.errstate(all="ignore")
    def tensors(self, x: Array) -> dict[str, Array]:
        """Every tensor in numpy, for a batch of x's own type."""
        values = {self.input: x}
        for name in self.order():
            if name != self.input:
                value = self.step(name).evaluate(*(values[source] for source in self.inputs(name)))
                values[name] = np.broadcast_to(value, (len(x), *value.shape[1:]))
        return values

    def __str__(self) -> str:
        lines = []
        for name in self.order():
            node = self.nx.nodes[name]
            span = " in {}..{}".format(*node["range"]) if "range" in node else ""
            call = f"{node['op']}({', '.join(map(_shown, node['inputs']))})"
            lines.append(
                f"{_shown(name)}: {self.type(name)}{span} = {call} {node['step'].details()}".rstrip()
            )
        return "\n".join([*lines, f"return {_shown(self.output)}"])


def _shown(name: str) -> str:
    return name if name.isprintable() else repr(name)


def _given(known: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in known.items() if value is not None}


def _checked(name: str, kind: TensorType) -> TensorType:
    if kind.dtype not in TENSOR_TYPES:
        known = ", ".join(map(str, TENSOR_TYPES))
        raise CompileError(f"tensor {name!r} is {kind.dtype}; a model's tensors are {known}")
    if min(kind.shape, default=1) < 1 or kind.size > _MOST_ELEMENTS:
        raise CompileError(f"tensor {name!r} is {kind}; a sample must have 1 to {_MOST_ELEMENTS} elements")
    return kind


def _check_quantization(kind: TensorType, known: dict[str, Any]) -> None:
    for name, given in known.items():
        values = exact_array(given, name)
        if values.dtype.kind not in "iuf" or not values.size:
            raise CompileError(f"{name} must be a number or an array of numbers, not {given!r:.60}")
        if not broadcasts(values.shape, kind.shape):
            raise CompileError(f"a {name} of shape {values.shape} does not suit {kind}")
        if name == "scale" and not _FLOATS.smallest_subnormal <= values.min() <= values.max() <= _FLOATS.max:
            raise CompileError(f"scale must be above zero and finite in float32, not {brief(values)}")
        if name == "zero_point" and kind.dtype != FLOAT32 and not holds(kind.dtype, values):
            raise CompileError(
                f"zero_point must be a whole number that {kind.dtype} holds, not {brief(values)}"
            )
        if kind.dtype == FLOAT32:
            warnings.warn(f"{name} applies only to an integer input, and this one is float32", stacklevel=3)
