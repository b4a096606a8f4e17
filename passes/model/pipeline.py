"""The passes that every model goes through before its layers are compiled."""

import math

from cse_compiler.base.errors import CompileError
from cse_compiler.base.limits import MAX_SIDE
from cse_compiler.model.graph import Model
from cse_compiler.passes.manager import Manager, Watch
from cse_compiler.passes.model.base import ModelPass
from cse_compiler.passes.model.carry_ranges import carry_ranges
from cse_compiler.passes.model.checking import first_difference, random_inputs
from cse_compiler.passes.model.drop_dead_channels import drop_dead_channels
from cse_compiler.passes.model.fold_constants import fold_constants
from cse_compiler.passes.model.fold_layouts import fold_layouts
from cse_compiler.passes.model.fold_pads import fold_pads
from cse_compiler.passes.model.fold_stages import fold_stages
from cse_compiler.passes.model.integer_layers import integer_layers
from cse_compiler.passes.model.integer_stages import integer_stages
from cse_compiler.passes.model.keep_integers import keep_integers
from cse_compiler.passes.model.lookup_tables import lookup_tables
from cse_compiler.passes.model.narrow_types import narrow_types
from cse_compiler.passes.model.unfold_stages import unfold_stages

PIPELINE = tuple(
    ModelPass(rewrite.__name__.replace("_", "-"), rewrite)
    for rewrite in (
        fold_constants,
        fold_layouts,
        keep_integers,
        fold_constants,
        fold_pads,
        integer_layers,
        unfold_stages,
        carry_ranges,
        integer_stages,
        lookup_tables,
        fold_stages,
        drop_dead_channels,
        carry_ranges,
        narrow_types,
    )
)
_QUIET = Watch()
_CHECKED_VALUES = 2**14  # of x, in 1 to 32 samples


class ModelManager(Manager[Model]):
    def _is_unchanged(self, step: ModelPass, result: Model) -> bool:
        def facts(model: Model) -> dict[str, object]:
            return {
                name: (node["step"], node["inputs"], node.get("range"))
                for name, node in model.nx.nodes.items()
            }

        return facts(result) == facts(self.graph)

    def _verify(self, step: ModelPass, graph: Model) -> None:
        count = min(max(_CHECKED_VALUES // math.prod(graph.type(graph.input).shape), 1), 32)
        if name := first_difference(
            self.graph, graph.rebuilt(ranges=True), *random_inputs(graph, count, self.seed)
        ):
            raise CompileError(f"pass {step} changed the values of tensor {name!r}")


def optimize_model(model: Model, seed: int = 0, watch: Watch = _QUIET) -> Model:
    """A new model that computes the same, with the same types of input and output."""
    for name in model.nx:
        if model.type(name).channels > MAX_SIDE:  # passes keep facts about each channel
            raise CompileError(
                f"tensor {name!r} is {model.type(name)}, but a last axis may have at most "
                f"{MAX_SIDE:,} entries; give the tensor more axes"
            )
    return ModelManager.start(model.rebuilt(), seed, watch).run_each(PIPELINE, omit_idle=True).graph
