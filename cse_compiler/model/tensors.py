"""A model's graph: a node for each tensor, with the step that makes it."""

from __future__ import annotations  # so that help() shows numpy's types by their short names

import itertools
import operator
import warnings
from collections.abc import Sequence
from typing import Any, Self

import networkx as nx
import numpy as np
from numpy.typing import DTypeLike

from cse_compiler.base.arrays import Array, DType
from cse_compiler.base.errors import CompileError
from cse_compiler.base.names import short_names
from cse_compiler.ir.matrix import exact_array
from cse_compiler.ir.ranges import Interval
from cse_compiler.model.numbers import brief, broadcasts, holds, limits
from cse_compiler.model.step import FLOAT32, INT64, TENSOR_TYPES
from cse_compiler.model.steps import Input, Layer, Reshape, State, Step, TensorType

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
        self.nx.add_node(name, **_input_node(name, shape, dtype, scale, zero_point, input_range))

    def add_input(
        self,
        shape: int | Sequence[int],
        dtype: DTypeLike = "float32",
        name: str = "x",
        *,
        scale: Any = None,
        zero_point: Any = None,
        input_range: tuple[int, int] | None = None,
    ) -> str:
        """A further one. Returns its name, which gets a suffix if it is taken."""
        name = self._free_name(name)
        self.nx.add_node(name, **_input_node(name, shape, dtype, scale, zero_point, input_range))
        self.nx.graph["further_inputs"] = (*self.input_names[1:], name)
        return name

    @property
    def input(self) -> str:
        """The first, if there are several."""
        return str(self.nx.graph["input"])

    @property
    def output(self) -> str:
        """The first, if there are several."""
        return str(self.nx.graph["output"])

    @property
    def input_names(self) -> tuple[str, ...]:
        """In the order of a call's arguments."""
        return (self.input, *self.nx.graph.get("further_inputs", ()))

    @property
    def output_names(self) -> tuple[str, ...]:
        """In the order of a call's results."""
        return (self.output, *self.nx.graph.get("further_outputs", ()))

    @property
    def states(self) -> list[str]:
        """The tensors that last from one sample to the next."""
        return [name for name in self.nx if isinstance(self.step(name), State)]

    @property
    def updates(self) -> dict[str, str]:
        """For a state, the tensor whose value it has at the next step in time."""
        return dict(self.nx.graph.get("updates", {}))

    @property
    def results(self) -> set[str]:
        """The tensors that are needed even if no step reads them."""
        return {*self.output_names, *self.updates.values()}

    @property
    def _known_names(self) -> list[str]:
        """With those that its file has too, so that a short name means the same in both."""
        return [*self.nx.graph.get("file_names", ()), *self.nx]

    def _short_names(self) -> dict[str, str]:
        return short_names(self._known_names)

    def step(self, name: str) -> Any:
        """The operator that makes a tensor, with its parameters."""
        return self.nx.nodes[name]["step"]

    def inputs(self, name: str) -> tuple[str, ...]:
        """The tensors that this one's step reads."""
        return tuple(self.nx.nodes[name]["inputs"])

    def type(self, name: str) -> TensorType:
        """A tensor's `shape` and `dtype`, for one sample."""
        return TensorType(self.nx.nodes[name]["shape"], self.nx.nodes[name]["dtype"])

    def order(self) -> list[str]:
        """Every tensor after its inputs: the order in which the steps run."""
        places = {name: place for place, name in enumerate(self.nx)}
        places |= dict.fromkeys(self.updates.values(), -1)  # the sooner, the less RAM is held for them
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
        self.put(name := self._free_name(name or step.op), step, *inputs, **known)
        return name

    def add_copy(self, source: str, name: str | None = None) -> str:
        """A tensor that equals another, and shares its bytes where it can."""
        known = {key: self.nx.nodes[source].get(key) for key in ("scale", "zero_point")}
        return self.add(Reshape(self.type(source).shape), source, name=name, **known)

    def put(self, name: str, step: Step, *inputs: str, **known: Any) -> None:
        """Say how a tensor, new or not, is made."""
        try:
            step.require(len(inputs) == step.arity, f"takes {step.arity} tensors, not {len(inputs)}")
            step.require(all(source in self.nx for source in inputs), "reads a tensor that nothing makes")
            kinds = [self.type(source) for source in inputs]
            if not step.is_view:
                step.require(all(kind.dtype != INT64 for kind in kinds), "does not take int64")
            step = step.for_channels(max(kind.channels for kind in kinds)) if kinds else step
            kind = step.result(*kinds)
        except CompileError as error:
            raise CompileError(f"tensor {name!r}: {error}") from None
        attributes = {**_checked(name, kind, (*TENSOR_TYPES, INT64))._asdict(), **_given(known)}
        self.nx.add_node(name, op=step.op, step=step, inputs=inputs, **attributes)
        self.nx.remove_edges_from(list(self.nx.in_edges(name)))
        self.nx.add_edges_from((source, name) for source in inputs)

    def update(self, state: str, value: str) -> None:
        """Let a state have this tensor's value at the next step in time."""
        if state not in self.states or value not in self.nx or self.type(state) != self.type(value):
            raise CompileError(f"{state!r} is no state that can take the value of tensor {value!r}")
        self.nx.graph["updates"] = self.updates | {state: value}

    def finish(self, output: str, *further: str) -> Self:
        """Name the outputs, and drop what they do not need."""
        self.nx.graph.update(output=output, further_outputs=further)
        return self.prune()

    def prune(self) -> Self:
        """Drop what the outputs do not need, now or at a later step in time."""
        needed, waiting, updates = set(self.input_names), list(self.output_names), self.updates
        while waiting:
            if (name := waiting.pop()) not in needed:
                needed.add(name)
                waiting += [*self.nx.predecessors(name), updates.get(name, name)]
        self.nx.remove_nodes_from(set(self.nx) - needed)
        self.nx.graph["updates"] = {state: value for state, value in updates.items() if state in needed}
        return self

    def require_plain(self, for_what: str) -> None:
        """For what takes only a function from one tensor to another."""
        counts = {"inputs": len(self.input_names), "outputs": len(self.output_names)}
        found = [f"{count} {word}" for word, count in counts.items() if count > 1]
        if found := found + ["state"] * bool(self.states):
            raise CompileError(
                f"{for_what} takes a model with one input, one output and no state, "
                f"and this one has {' and '.join(found)}"
            )

    def copy(self) -> Self:
        """A model whose graph can be edited without changing this one."""
        other = object.__new__(type(self))
        other.nx = self.nx.copy()
        return other

    def rebuilt(self, ranges: bool = False) -> Self:
        """A copy in which every step is checked again, since `nx` may have been edited."""
        keys = ("scale", "zero_point", "range") if ranges else ("scale", "zero_point")
        other = type(self)(*self.type(self.input), self.input)
        other.nx.graph["file_names"] = tuple(dict.fromkeys(self._known_names))
        for name in self.input_names:
            node = self.nx.nodes[name]
            other.put_input(name, **{key: node.get(key) for key in ("shape", "dtype", "range", *keys)})
        if not nx.is_directed_acyclic_graph(self.nx):
            raise CompileError("the model's graph has a circle")
        for name in self.order():
            if name not in self.input_names:
                node = self.nx.nodes[name]
                other.put(name, node["step"], *node["inputs"], **{key: node.get(key) for key in keys})
        for state, value in self.updates.items():
            other.update(state, value)
        return other.finish(*self.output_names)

    def put_input(self, name: str, shape: Any, dtype: Any, range: Any = None, **known: Any) -> None:
        """An input, new or not. Its scale is not checked, since a file may hold what `Model` refuses."""
        if name not in self.nx:
            self.add_input(shape, dtype, name)
        self.nx.add_node(name, **_input_node(name, shape, dtype, None, None, range), **_given(known))

    def tensors(self, x: Array, *further: Array) -> dict[str, Array]:
        """Every tensor in numpy, for a batch of each input's own type, or with state for steps in time."""
        given, order = dict(zip(self.input_names, (x, *further), strict=True)), self.order()
        if not self.states or not len(x):
            return self._computed(order, given)
        moments, held = [], dict[str, Array]()
        for time in range(len(x)):
            now = self._computed(order, held | {name: one[time : time + 1] for name, one in given.items()})
            moments.append(now)
            held = {state: now[value] for state, value in self.updates.items()}
        return {name: np.concatenate([now[name] for now in moments]) for name in order}

    @np.errstate(all="ignore")
    def _computed(self, order: list[str], given: dict[str, Array]) -> dict[str, Array]:
        values, count = dict(given), len(given[self.input])
        for name in order:
            if name not in given:
                value = self.step(name).evaluate(*(values[source] for source in self.inputs(name)))
                values[name] = np.broadcast_to(value, (count, *value.shape[1:]))
        return values

    def _free_name(self, wanted: str) -> str:
        numbered = (f"{wanted}.{number}" for number in itertools.count(2))
        return next(name for name in itertools.chain([wanted], numbered) if name not in self.nx)

    def __str__(self) -> str:
        lines, shown = [], {name: _shown(short) for name, short in self._short_names().items()}
        for name in self.order():
            node = self.nx.nodes[name]
            span = " in {}..{}".format(*node["range"]) if "range" in node else ""
            call = f"{node['op']}({', '.join(shown[one] for one in node['inputs'])})"
            lines.append(f"{shown[name]}: {self.type(name)}{span} = {call} {node['step'].details()}".rstrip())
        lines += [f"next {shown[state]} = {shown[value]}" for state, value in self.updates.items()]
        return "\n".join([*lines, f"return {', '.join(shown[one] for one in self.output_names)}"])


def _input_node(
    name: str, shape: Any, dtype: DTypeLike, scale: Any, zero_point: Any, input_range: Any
) -> dict[str, Any]:
    try:
        kind = TensorType(tuple(map(operator.index, np.atleast_1d(shape))), np.dtype(dtype))
    except (TypeError, ValueError):
        raise CompileError(f"a model's input needs a shape and a type, not {shape!r} and {dtype!r}") from None
    kind, known = _checked(name, kind, TENSOR_TYPES), {"scale": scale, "zero_point": zero_point}
    _check_quantization(kind, _given(known))
    if input_range is not None:
        is_pair = kind.dtype != FLOAT32 and np.shape(input_range) == (2,)
        if not (is_pair and holds(kind.dtype, input_range) and input_range[0] <= input_range[1]):
            raise CompileError(
                f"input_range must be the least and the most of an integer x, not {input_range!r}"
            )
        known["range"] = Interval(*map(int, input_range))
    return {"op": "input", "step": Input(), "inputs": (), **kind._asdict(), **_given(known)}


def _shown(name: str) -> str:
    return name if name.isprintable() else repr(name)


def _given(known: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in known.items() if value is not None}


def _checked(name: str, kind: TensorType, types: Sequence[DType]) -> TensorType:
    if kind.dtype not in types:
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
            warnings.warn(f"{name} applies only to an integer input, and this one is float32", stacklevel=4)
