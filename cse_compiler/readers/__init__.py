"""Reads matrices from the files that people have. Nothing is ever unpickled."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cse_compiler.base.errors import CompileError, advice, option
from cse_compiler.base.files import PathLike
from cse_compiler.ir.matrix import check_entries
from cse_compiler.readers.dialect import TextOptions, parse_shape
from cse_compiler.readers.file import File
from cse_compiler.readers.formats import format_of, read_tensors
from cse_compiler.readers.tensor import NO_MATRIX, Tensor

_NAMES_SHOWN = 6


def load_matrix(
    path: PathLike,
    tensor: str | None = None,
    transpose: bool = False,
    *,
    dequantize: bool = False,
    header: int | None = None,
    index_column: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    triplets: int | None = None,
    shape: tuple[int, int] | str | None = None,
) -> Any:
    """T as a numpy or scipy sparse array, with rows as outputs.

    A quantized layer gives its integer codes less the zero point; `dequantize` also applies its scale.
    The options from `header` on settle what a text file leaves open: `header` is the number of lines to skip,
    and `triplets` reads lines of row, column and value whose indices start at that number, 0 or 1.
    """
    options = TextOptions(header, index_column, delimiter, decimal, triplets, parse_shape(shape))
    with naming(path):
        matrix = picked(File(Path(path), options), tensor).matrix(dequantize)
        check_entries(matrix)
    return matrix.T if transpose else matrix


def list_tensors(path: PathLike) -> list[Tensor]:
    """The weight tensors of a model, including those that are no matrix product."""
    with naming(path):
        return read_tensors(File(Path(path), TextOptions()))


def picked(file: File, name: str | None) -> Tensor:
    """A refusal of a network's file tells how to compile all of it, unless that would fail too."""
    tensors = read_tensors(file)
    try:
        if (tensor := _pick(tensors, name)).problem:
            tensor.matrix()  # raises the problem
    except CompileError as error:
        if not format_of(file).holds_network or any(one.operator.startswith("CUSTOM:") for one in tensors):
            raise
        raise CompileError(f"{error}; {advice('load_model', '--model')} is for a whole network") from None
    return tensor


def _pick(tensors: list[Tensor], name: str | None) -> Tensor:
    if name is not None:
        found = [one for one in tensors if one.name == str(name)] or [
            one for one in tensors if str(name) in one.aliases
        ]
    else:
        found = [one for one in tensors if not one.problem]
        unread = [one for one in tensors if one.problem and NO_MATRIX not in one.problem]
        if len(found) == 1 and unread:
            warnings.warn(
                f"took {found[0].name!r}, the only matrix that can be read; "
                f"{unread[0].name!r} cannot, since {unread[0].problem}",
                stacklevel=4,
            )
        found = found or unread[:1] or tensors[:1]
    if len(found) == 1:
        return found[0]
    if not tensors:
        raise CompileError("it holds no weight tensor")
    choices = found or tensors
    names = ", ".join(repr(one.name) for one in choices[:_NAMES_SHOWN]) + ", ..." * (
        len(choices) > _NAMES_SHOWN
    )
    cause = f"it holds {len(found)} matrices" if found else f"it has no tensor {name!r}"
    lister = advice("list_tensors", "`csec tensors`")
    raise CompileError(f"{cause}; pick one with {option('tensor')}: {names} ({lister} lists them)")


@contextlib.contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of whatever goes wrong with it."""
    if not isinstance(path, str | os.PathLike):
        raise CompileError(f"expected the path of a file, not {type(path).__name__}")
    try:
        yield
    except OSError as error:
        raise CompileError(f"cannot read {os.fspath(path)}: {error.strerror or error}") from error
    except CompileError as error:
        raise CompileError(f"{os.fspath(path)}: {error}") from error
