"""What calls of a model have in common: several inputs go in turn, and several outputs come as a tuple."""

from collections.abc import Sequence
from typing import Any

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.model.tensors import TensorGraph


def input_labels(model: TensorGraph, given: int) -> list[str]:
    """For each input, what an error about it begins with. `given` is how many the caller has passed."""
    names = model.input_names
    if given == len(names) == 1:
        return [""]
    names = tuple(map(model._short_names().__getitem__, names))
    if given != len(names):
        count = f"{len(names)} input{'s' * (len(names) > 1)}"
        raise CompileError(f"this network takes {count} ({', '.join(map(repr, names))}), not {given}")
    return [f"input {name!r}: " for name in names]


def common_length(inputs: Sequence[Array]) -> int:
    if len(set(lengths := [*map(len, inputs)])) > 1:
        raise CompileError(f"the inputs must have the same number of samples, not {lengths}")
    return lengths[0]


def one_or_several(arrays: Sequence[Array]) -> Any:
    return arrays[0] if len(arrays) == 1 else tuple(arrays)


def as_several(given: Any) -> tuple[Array, ...]:
    """The way back from `one_or_several`."""
    return tuple(given) if isinstance(given, tuple | list) else (given,)
