"""Reads matrices from the files that people have. Nothing is ever unpickled."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cse_compiler.base.errors import CompileError, advice, option
from cse_compiler.base.files import PathLike
from cse_compiler.base.names import matching_names, short_names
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
    """Read T from a file, as a numpy or scipy sparse array whose rows are outputs.

    Args:
        path: A .npy, .npz, .mtx, .csv, .mat or .xlsx file, a model's file, or another of docs/formats.md.
        tensor: Which matrix to take, if the file has several. `list_tensors` names them.
        transpose: The file's rows are inputs.
        dequantize: Apply a quantized layer's scale. By default T is its codes less the zero point.
        header: The lines of a text file to skip. This and the rest settle what such a file leaves open.
        index_column: Whether the first column holds labels.
        delimiter: One character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        triplets: The lines are row, column and value, with indices that start at this number, 0 or 1.
        shape: The rows and columns of triplets, or of a flat C array.

    Raises:
        CompileError: If the file cannot be read, or can be read in two ways.
    """
    options = TextOptions(header, index_column, delimiter, decimal, triplets, parse_shape(shape))
    with naming(path):
        matrix = picked(File(Path(path), options), tensor).matrix(dequantize)
        check_entries(matrix)
    return matrix.T if transpose else matrix


def list_tensors(path: PathLike) -> list[Tensor]:
    """The weight tensors of a model's file, or the matrices of any other.

    Each has a `name` for `load_matrix`, and its `operator`, `codes`, `scale` and `zero_point`. If it is no
    matrix product, `problem` says why.
    """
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
        meant = matching_names(str(name), [one.name for one in tensors])
        found = (
            [one for one in tensors if one.name == str(name)]
            or [one for one in tensors if str(name) in one.aliases]
            or [one for one in tensors if one.name in meant]
        )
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
    choices, short = found or tensors, short_names(one.name for one in tensors)
    names = ", ".join(repr(short[one.name]) for one in choices[:_NAMES_SHOWN]) + ", ..." * (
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
