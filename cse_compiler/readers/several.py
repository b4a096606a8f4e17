"""Files with several sheets, variables or arrays, of which some may be no matrix."""

from collections.abc import Callable, Sequence
from typing import Any

from cse_compiler.base.errors import CompileError
from cse_compiler.readers.notes import note
from cse_compiler.readers.tensor import Tensor


def each_of(parts: Sequence[tuple[str, Callable[[], Any]]]) -> list[Tensor]:
    """A part that cannot be read stays in the list with its cause, and is never passed over in silence."""
    if len(parts) == 1:
        return [Tensor(parts[0][0], parts[0][1]())]
    tensors = []
    for name, read in parts:
        try:
            tensors.append(Tensor(name, read()))
        except CompileError as error:
            tensors.append(Tensor(name, problem=str(error)))
    unread = [f"{one.name!r} ({one.problem})" for one in tensors if one.problem]
    if unread:
        note(f"not read: {', '.join(unread[:3])}{', ...' * (len(unread) > 3)}")
    return tensors
