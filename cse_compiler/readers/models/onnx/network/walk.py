"""Goes through the nodes that the output needs, and hands each to its rule."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np
import onnx

from cse_compiler.base.errors import CompileError
from cse_compiler.base.names import full_name, short_names_in_errors
from cse_compiler.model.graph import Model
from cse_compiler.readers.file import File
from cse_compiler.readers.models.obstacles import UNSUPPORTED, Obstacles, output_option
from cse_compiler.readers.models.onnx.constants import ConstantScope
from cse_compiler.readers.models.onnx.folding import FOLDED, fold
from cse_compiler.readers.models.onnx.layers import constants_of
from cse_compiler.readers.models.onnx.network import (  # noqa: F401 (they enter their rules)
    activations,
    channels_last,
    classical,
    elementwise,
    labels,
    layouts,
    normalizations,
    parts,
    pools,
    products,
    quantizers,
    resizing,
)
from cse_compiler.readers.models.onnx.network.calls import RULES, Call, NodeOutput
from cse_compiler.readers.models.onnx.network.unread_values import UnreadValues
from cse_compiler.readers.models.onnx.network.views import View
from cse_compiler.readers.models.onnx.nodes import kind_of, subgraphs_of, title_of
from cse_compiler.readers.models.values import CodedArray, NotRead, as_not_read
from cse_compiler.readers.notes import note

_ANY_BATCH = (1, 7)


def read_model(file: File, chosen: Sequence[str] = ()) -> Model:
    """Unless some outputs are `chosen`, it has those of the file."""
    constants = constants_of(file)
    known = [*(value.name for value in constants.graph.input), *constants.makers]
    names = [name for name in known if name and not constants.is_constant(name)]
    outputs = [name if name in known else full_name(name, names) for name in _outputs_of(constants, chosen)]
    with short_names_in_errors(names):
        model = _imported(file, constants, outputs)
    model.nx.graph["file_names"] = tuple(names)
    return model


def _imported(file: File, constants: ConstantScope, outputs: list[str]) -> Model:
    obstacles = Obstacles()
    nodes, sources = _needed(constants, outputs)
    values: dict[str, NodeOutput] = {}
    model, batches = _start(constants, sources, values, obstacles)
    unread = UnreadValues(file, model, values, batches)
    unread.add(name for name in sources if name not in values)
    latest = model.input
    for node in nodes:
        earlier, call = set(model.nx), Call(node, constants, values, batches)
        try:
            if unread.is_read_by(node):
                unread.check_kind(call)
            else:
                _run(call)
        except NotRead as reason:
            where = f"the {title_of(node)} node that makes {next(iter(node.output), '')!r}"
            obstacles.add(f"{where} cannot be compiled: {reason}", title_of(node), str(reason))
            for name in *node.input, latest:
                if isinstance(before := values.get(name), View) and (not before.merged or batches == (1,)):
                    obstacles.offer_stop(name, model, before.tensor)
        if node.output[0] not in values:
            unread.add(node.output)
        for name in node.output:
            if isinstance(made := values.get(name), View):
                values[latest := name] = _named(made.as_in_file() if name in outputs else made, name, earlier)
    obstacles.refuse_any()
    tensors = [_output(values.get(name), name, batches) for name in outputs]
    if len(outputs) > 1:  # their names tell them apart
        each = zip(tensors, outputs, strict=True)
        tensors = [one if one == name else model.add_copy(one, name) for one, name in each]
    return model.finish(*tensors)


def _output(y: NodeOutput | None, name: str, batches: tuple[int, ...]) -> str:
    if not isinstance(y, View):
        raise CompileError(f"the output {name!r} is not computed from the input's values, or is not read")
    if y.is_mask:
        raise CompileError(f"the output {name!r} holds booleans, which a network cannot return")
    if y.merged and batches != (1,) and y.shape[1:] == (1,):  # as skl2onnx writes a regressor's targets
        note(f"the output {name!r} is one column for all samples, and is returned as a row for each")
        y = y.without([1])
    elif y.merged and batches != (1,):
        raise CompileError(f"the first axis of the output {name!r} does not run over the samples")
    return y.as_in_file().tensor


def _outputs_of(constants: ConstantScope, chosen: Sequence[str]) -> list[str]:
    if not (outputs := [*chosen] or [str(value.name) for value in constants.graph.output]):
        raise CompileError(f"the model has no output; name a tensor with {output_option()}")
    return outputs


def _needed(constants: ConstantScope, outputs: list[str]) -> tuple[list[Any], list[str]]:
    """The nodes behind these values, each after those that it reads, and the values that they start from."""
    places = {name: place for place, node in enumerate(constants.graph.node) for name in node.output}
    graph, waiting, seen, sources = nx.DiGraph(), list(outputs), set(), []
    while waiting:
        if not (name := waiting.pop()) or name in seen or constants.is_constant(name):
            continue
        seen.add(name)
        if name not in places:
            sources.append(name)
            continue
        waiting += (read := _read_by(constants.makers[name], constants))
        graph.add_node(places[name])
        graph.add_edges_from(
            (places[one], places[name]) for one in read if one in places and not constants.is_constant(one)
        )
    if not nx.is_directed_acyclic_graph(graph):
        raise CompileError("the model's nodes form a circle")
    return [constants.graph.node[place] for place in nx.lexicographical_topological_sort(graph)], sources


def _read_by(node: Any, constants: ConstantScope) -> list[str]:
    """Its subgraphs may read values of the graph without naming them as the node's inputs."""
    outer = (
        {*constants.makers, *(one.name for one in constants.graph.input)} if any(subgraphs_of(node)) else ()
    )
    inner = (name for graph in subgraphs_of(node) for one in graph.node for name in _read_by(one, constants))
    return [*filter(None, node.input), *(name for name in inner if name in outer)]


def _start(
    constants: ConstantScope, sources: list[str], values: dict[str, NodeOutput], obstacles: Obstacles
) -> tuple[Model, tuple[int, ...]]:
    """The model of the inputs alone, which are entered in `values`, and the numbers of samples to try."""
    declared = {value.name: value.type.tensor_type for value in constants.graph.input}
    if missing := [name for name in sources if name not in declared]:
        raise CompileError(f"nothing in the model makes the value {missing[0]!r}")
    if not sources:
        obstacles.add("its output depends on no input")
    sides = {
        name: [side.dim_value for side in kind.shape.dim]
        for name, kind in declared.items()
        if name in sources
    }
    model, fixed = Model(1), sorted({own[0] for own in sides.values() if own and own[0] > 0})
    if len(fixed) > 1:
        obstacles.add(
            f"the first axis of each input must run over the samples, but they have {fixed} entries"
        )
    for name, own in sides.items():
        try:
            if not own or not declared[name].elem_type or min(own[1:], default=1) < 1:
                raise CompileError(
                    f"the input {name!r} must be a tensor with fixed lengths for all axes but the first"
                )
            given = own[1:], onnx.helper.tensor_dtype_to_np_dtype(declared[name].elem_type), name
            if values:
                model.add_input(*given)
            else:
                model = Model(*given)
        except CompileError as error:
            obstacles.add(str(error))
        else:
            values[name] = View.of(model, name, max(fixed, default=0))
    return model, tuple(fixed[-1:]) or _ANY_BATCH


def _named(view: View, name: str, earlier: Collection[str]) -> View:
    """Give the file's name to a tensor that a node has just made."""
    graph = view.model.nx
    if view.tensor in earlier or name in graph or graph.out_degree(view.tensor):
        return view
    nx.relabel_nodes(graph, {view.tensor: name}, copy=False)
    return replace(view, tensor=name)


def _run(call: Call) -> None:
    node, kind = call.node, kind_of(call.node)
    for name in filter(None, node.input):
        if name not in call.values and not call.constants.is_constant(name):
            raise NotRead(f"its input {name!r} is a further output of a node, and is not read")
    with as_not_read("it"):
        if kind == ("", "Shape") and call.varies(0):
            part = slice(call.attributes.get("start"), call.attributes.get("end"))
            shapes = (call.view().file_shape(batch)[part] for batch in call.batches)
            call.values[node.output[0]] = tuple(CodedArray(np.array(shape, np.int64)) for shape in shapes)
        elif kind in FOLDED and not any(map(call.varies, range(len(node.input)))):
            _fold(call)
        elif kind in RULES:
            rule, known = RULES[kind]
            if others := sorted(call.attributes.keys() - known):
                raise NotRead(f"its attribute {others[0]!r} is not read")
            try:
                made = rule(call)
                results = [made] if isinstance(made, View) else made
                call.values.update(
                    (name, one) for name, one in zip(node.output, results, strict=False) if name
                )
            except NotRead:
                raise
            except CompileError as error:  # from a step, about a tensor that the file does not name
                raise NotRead(str(error).split("': ", 1)[-1]) from None
        elif call.constants.function_of(node):
            _call_function(call)
        else:
            raise NotRead(UNSUPPORTED)


def _fold(call: Call) -> None:
    inputs = {name: call.for_batches(name) for name in call.node.input if name}
    cases = [dict(zip(inputs, case, strict=True)) for case in zip(*inputs.values(), strict=True)]
    for name in filter(None, call.node.output):
        call.values[name] = tuple(fold(call.node, name, case, call.constants.opset, "") for case in cases)


def _call_function(call: Call) -> None:
    function, inside = call.constants.function_of(call.node), call.constants.called_by(call.node)
    arguments = zip(function.input, call.node.input, strict=False)
    values = {inner: call.values[outer] for inner, outer in arguments if outer in call.values}
    results = {outer: inner for outer, inner in zip(call.node.output, function.output, strict=False) if outer}
    for node in _needed(inside, list(results.values()))[0]:
        try:
            _run(Call(node, inside, values, call.batches))
        except NotRead as reason:
            raise NotRead(f"in its {title_of(node)} node, {reason}") from None
    for outer, inner in results.items():
        call.values[outer] = values.get(inner) or (inside.get(inner),) * len(call.batches)
