"""Imports a TFLite file's main subgraph as a model. Integers follow LiteRT's reference kernels."""

from collections.abc import Callable

from cse_compiler.base.errors import CompileError, advice
from cse_compiler.model.graph import Model
from cse_compiler.readers.file import File
from cse_compiler.readers.models.tflite import schema
from cse_compiler.readers.models.tflite.network import activations, arithmetic, layout, pools, products
from cse_compiler.readers.models.tflite.network.dilation import chain_from, dilated
from cse_compiler.readers.models.tflite.network.shape_arithmetic import SHAPE_OPERATORS
from cse_compiler.readers.models.tflite.network.subgraph import Imported, Operator, Subgraph

_OPERATORS: dict[str, Callable[[Operator], Imported]] = {
    **products.OPERATORS,
    **arithmetic.OPERATORS,
    **activations.OPERATORS,
    **pools.OPERATORS,
    **layout.OPERATORS,
}


def read_model(file: File, output: str | None) -> Model:
    graph = Subgraph(schema.Flatbuffer(file.content), output)
    done: set[Operator] = set()
    for operator in graph.needed:
        try:
            if operator.kind == "SPACE_TO_BATCH_ND":
                done.update(chain := chain_from(operator))
                graph.define(chain[-1].result, dilated(chain))
            elif operator not in done:
                _import(operator)
        except CompileError as error:
            raise _refusal(operator, error) from error
    if graph.output not in graph.values:
        raise CompileError(f"tensor {graph.name(graph.output)!r} is not computed from the input's values")
    return graph.model.finish(graph.values[graph.output].name)


def _import(operator: Operator) -> None:
    graph, kind = operator.graph, operator.kind
    varies = any(index in graph.values for index in operator.inputs)
    if kind in SHAPE_OPERATORS and (kind == "SHAPE" or not varies):
        graph.numbers[operator.result] = SHAPE_OPERATORS[kind](operator)
    elif kind not in _OPERATORS:
        raise CompileError("this operator is not supported")
    else:
        graph.define(operator.result, _OPERATORS[kind](operator))


def _refusal(operator: Operator, error: CompileError) -> CompileError:
    graph = operator.graph
    before = [index for index in operator.inputs if index in graph.values] or [*graph.values][-1:]
    name = graph.name(before[0])
    way_out = advice(f"output={name!r}", f"--output-tensor {name!r}")
    where = f"{operator.kind}, which makes {graph.name(operator.result)!r}"
    return CompileError(f"{where}: {error}; {way_out} stops before it")
