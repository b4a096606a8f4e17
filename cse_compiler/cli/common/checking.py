"""Checks a kernel or a network on a random input. `loaded` is what its file held."""

from typing import Any

from cse_compiler.compiler.checking import check_against, random_input
from cse_compiler.compiler.model_checking import check_network, random_samples
from cse_compiler.compiler.networks.network import Network
from cse_compiler.model.calls import as_several
from cse_compiler.model.graph import Model

_MOST_CHECKED_VALUES = 2**22


def samples_to_check(model: Model, most: int) -> int:
    """Fewer where tensors are big, since numpy holds them all at once."""
    return min(max(_MOST_CHECKED_VALUES // sum(model.type(name).size for name in model.nx), 1), most)


def random_x(code: Any, loaded: object, batch: int, seed: int) -> Any:
    """A tuple, for a network with several inputs."""
    if isinstance(loaded, Model):
        return random_samples(code.model, batch, seed)  # this one knows of --input-range
    return random_input(code, batch, seed)


def result_of(code: Any, x: Any) -> Any:
    """A network with state starts afresh, as the checks do."""
    if isinstance(code, Network):
        code.reset()
    return code(*as_several(x))


def check(code: Any, loaded: object, x: Any, y: Any) -> None:
    if isinstance(loaded, Model):
        check_network(loaded, x, y)
    else:  # a saved kernel has only its own record of T
        check_against(code, None if loaded is code else loaded, x, y)
