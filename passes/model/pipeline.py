"""The passes that every model goes through before its layers are compiled."""

from cse_compiler.model.graph import Model
from cse_compiler.passes.manager import Watch

_QUIET = Watch()


def optimize_model(model: Model, seed: int = 0, watch: Watch = _QUIET) -> Model:
    """A new model that computes the same, with the same types of input and output."""
    return model.copy().finish(model.output)
