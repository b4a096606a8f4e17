"""What a model pass is, and the questions that several of them ask of a graph."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cse_compiler.model.graph import Model
from cse_compiler.model.steps import Step


@dataclass(frozen=True)
class ModelPass:
    """`rewrite` edits a private copy. A tensor that keeps its name and type must keep its value."""

    name: str
    rewrite: Callable[[Model], None]

    def run(self, graph: Model, seed: int) -> Model:
        self.rewrite(graph)
        return graph.prune()

    def __str__(self) -> str:
        return self.name


def apply_rules(model: Model, *rules: Callable[[Model, str], bool]) -> None:
    """Try each rule on each tensor. A rule says whether it changed the graph; repeat until none does."""
    changed = True
    while changed:
        changed = False
        for name in model.order():
            if name in model.nx and model.inputs(name) and any(rule(model, name) for rule in rules):
                changed = True
                _drop_unread(model)


def _drop_unread(model: Model) -> None:
    ends = {*model.input_names, *model.states, *model.results}
    while unread := [name for name, readers in model.nx.out_degree if not readers and name not in ends]:
        model.nx.remove_nodes_from(unread)


def source_of(model: Model, name: str) -> str:
    return model.inputs(name)[0]


def has_one_reader(model: Model, name: str) -> bool:
    """And nothing else needs it."""
    return model.nx.out_degree(name) == 1 and name not in model.results


def chain_to(model: Model, name: str, belongs: Callable[[str], object]) -> tuple[str, list[Any]]:
    """The longest run of tensors that belong and end in `name`: what it starts from, and its steps."""
    steps: list[Any] = []
    while belongs(name):
        steps.insert(0, model.step(name))
        name = source_of(model, name)
    return name, steps


def put_chain(model: Model, name: str, steps: list[Step], *sources: str) -> None:
    """Make `name` by these steps, of which the first reads `sources`."""
    for step in steps[:-1]:
        sources = (model.add(step, *sources, name=f"{name}.{step.op}"),)
    model.put(name, steps[-1], *sources)
