"""Reading and writing variables, which become the model's states."""

from cse_compiler.base.errors import CompileError
from cse_compiler.model.steps import Reshape, State
from cse_compiler.readers.models.tflite.network.subgraph import Imported, Importers, Operator, Subgraph


def _read(operator: Operator) -> Imported:
    graph, variables = operator.graph, operator.graph.variables
    key, shape = variables.key(operator.index(0)), graph.constants.shape(operator.result)
    if graph.batch > 1:
        raise CompileError(f"with state, the batch must be 1, not {graph.batch}")
    if key not in variables.assigned and key not in variables.states:
        given = variables.initial(key)
        values = given.real().astype("float32") if operator.out.is_float else given.codes
        state = State(values.reshape(graph.sample(shape or values.shape)))
        variables.states[key] = graph.model.add(state, name=key[1] or "state")
    source = variables.assigned.get(key) or variables.states[key]
    return Imported(operator.add(Reshape(graph.sample(shape)), source), shape)


def _assign(operator: Operator) -> list[Imported]:
    variables = operator.graph.variables
    variables.assigned[variables.key(operator.index(0))] = operator.operand(1).name
    return []


def add_updates(graph: Subgraph) -> None:
    """After the last operator."""
    model, variables = graph.model, graph.variables
    for key, state in variables.states.items():
        if value := variables.assigned.get(key):
            if model.type(value).shape != (shape := model.type(state).shape):
                value = model.add(Reshape(shape), value, name=f"{state}/next")
            model.update(state, value)


OPERATORS: Importers = {"VAR_HANDLE": lambda operator: [], "READ_VARIABLE": _read, "ASSIGN_VARIABLE": _assign}
