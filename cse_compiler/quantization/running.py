"""Runs a model in numpy on samples. That is slow, so only as many are taken as its size allows."""

from collections.abc import Iterator

from cse_compiler.base.arrays import Array
from cse_compiler.model.graph import Model
from cse_compiler.model.steps import Layer

_BATCH_PRODUCTS, _MOST_SAMPLES = 2**27, 2048


def layers_of(model: Model) -> list[str]:
    return [name for name in model.order() if isinstance(model.step(name), Layer)]


def products_of(model: Model) -> dict[str, int]:
    """The multiplications of each layer, for one sample."""
    return {name: model.step(name).fan_in * model.type(name).size for name in layers_of(model)}


def affordable(model: Model, x: Array, products: int, least: int) -> Array:
    """The first samples: about as many as take so many multiplications."""
    count = products // max(1, sum(products_of(model).values()))
    return x[: min(max(count, least), _MOST_SAMPLES)]


def tensors_by_batch(model: Model, x: Array) -> Iterator[dict[str, Array]]:
    size = len(affordable(model, x, _BATCH_PRODUCTS, 1))
    return (model.tensors(x[first : first + size]) for first in range(0, len(x), size))
