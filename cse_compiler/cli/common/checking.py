"""Checks a kernel or a network on a random input. `loaded` is what its file held."""

from typing import Any

from cse_compiler.base.arrays import Array
from cse_compiler.compiler.checking import check_against, random_input
from cse_compiler.compiler.model_checking import check_network, random_samples
from cse_compiler.model.graph import Model

_MOST_CHECKED_VALUES = 2**22


def samples_to_check(model: Model, most: int) -> int:
    """Fewer where tensors are big, since numpy holds them all at once."""
    return min(max(_MOST_CHECKED_VALUES // sum(model.type(name).size for name in model.nx), 1), most)


def random_x(code: Any, loaded: object, batch: int, seed: int) -> Array:
    if isinstance(loaded, Model):
        return random_samples(loaded, batch, seed)
    return random_input(code, batch, seed)


def check(code: Any, loaded: object, x: Array, y: Array) -> None:
    if isinstance(loaded, Model):
        check_network(loaded, x, y)
    else:  # a saved kernel has only its own record of T
        check_against(code, None if loaded is code else loaded, x, y)
