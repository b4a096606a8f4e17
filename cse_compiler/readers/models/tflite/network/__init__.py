"""Imports a TFLite file's main subgraph as a model. Integers follow a runtime's reference kernels."""

from collections.abc import Sequence

from cse_compiler.base.errors import CompileError
from cse_compiler.base.names import short_names_in_errors
from cse_compiler.model.graph import Model
from cse_compiler.model.source_file import SourceFile
from cse_compiler.readers.file import File
from cse_compiler.readers.models.obstacles import UNSUPPORTED
from cse_compiler.readers.models.tflite import schema
from cse_compiler.readers.models.tflite.network import (
    activations,
    arithmetic,
    choices,
    layout,
    parts,
    pools,
    products,
    resizing,
    rows,
    state,
)
from cse_compiler.readers.models.tflite.network.dilation import chain_from, dilated
from cse_compiler.readers.models.tflite.network.shape_arithmetic import SHAPE_OPERATORS
from cse_compiler.readers.models.tflite.network.subgraph import LABEL_TYPES, Importers, Operator, Subgraph

_OPERATORS: Importers = {
    **products.OPERATORS,
    **arithmetic.OPERATORS,
    **activations.OPERATORS,
    **rows.OPERATORS,
    **choices.OPERATORS,
    **pools.OPERATORS,
    **layout.OPERATORS,
    **parts.OPERATORS,
    **resizing.OPERATORS,
    **state.OPERATORS,
}


def read_model(file: File, outputs: Sequence[str], runtime: str) -> Model:
    return model_of(file.content, outputs, runtime)


def model_of(content: bytes, outputs: Sequence[str], runtime: str) -> Model:
    """Without `outputs`, it has those of the file."""
    graph = Subgraph(schema.Flatbuffer(content), outputs, runtime == "tflite-micro")
    with short_names_in_errors(graph.names):
        model = _imported(graph)
    model.nx.graph["file_names"] = tuple(graph.names)
    if not outputs:
        places = {name: graph.places[step] for name in model.nx if (step := model.step(name)) in graph.places}
        SourceFile(content, runtime, places).attach_to(model)
    return model


def _imported(graph: Subgraph) -> Model:
    done: set[Operator] = set()
    for operator in graph.needed:
        if operator in done:
            continue
        chain = [operator]
        try:
            if graph.unknown.intersection(operator.inputs):
                _check_kind(operator)
            elif operator.kind == "SPACE_TO_BATCH_ND":
                done.update(chain := chain_from(operator))
                graph.define(chain[-1].result, dilated(chain))
            else:
                _import(operator)
        except CompileError as error:
            _add_obstacle(operator, error)
        for index in chain[-1].results if graph.obstacles and operator.kind != "VAR_HANDLE" else ():
            if index not in graph.values and index not in graph.numbers:
                graph.stand_in(index)
    graph.obstacles.refuse_any()
    if missing := [y for y in graph.outputs if y not in graph.values]:
        raise CompileError(f"tensor {graph.name(missing[0])!r} is not computed from the input's values")
    state.add_updates(graph)
    return graph.model.finish(*(graph.values[y].name for y in graph.outputs))


def _import(operator: Operator) -> None:
    graph, kind = operator.graph, operator.kind
    varies = any(index in graph.values for index in operator.inputs)
    if kind in SHAPE_OPERATORS and (kind == "SHAPE" or not varies):
        graph.numbers[operator.result] = SHAPE_OPERATORS[kind](operator)
    elif kind not in _OPERATORS:
        raise _unsupported(kind)
    else:
        made = _OPERATORS[kind](operator)
        for index, value in zip(operator.results, made if isinstance(made, list) else [made], strict=False):
            graph.define(index, value)


def _check_kind(operator: Operator) -> None:
    """All that can be said of an operator whose operands are not known."""
    kind, constants = operator.kind, operator.graph.constants
    if kind in SHAPE_OPERATORS and schema.element_of(constants.tensor(operator.result)) in LABEL_TYPES:
        return
    if kind not in (*_OPERATORS, "SPACE_TO_BATCH_ND", "BATCH_TO_SPACE_ND"):
        raise _unsupported(kind)


def _unsupported(kind: str) -> CompileError:
    return CompileError(schema.PRECOMPILED.get(kind, UNSUPPORTED))


def _add_obstacle(operator: Operator, error: CompileError) -> None:
    graph = operator.graph
    makes = f", which makes {graph.name(operator.result)!r}" if operator.results else ""
    graph.obstacles.add(f"{operator.kind}{makes}: {error}", operator.kind, str(error))
    if operator.kind not in schema.PRECOMPILED:
        for index in filter(graph.values.__contains__, [*operator.inputs, *[*graph.values][-1:]]):
            graph.obstacles.offer_stop(graph.name(index), graph.model, graph.values[index].name)
