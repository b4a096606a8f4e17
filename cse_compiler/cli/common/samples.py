"""Reads x from a file: a network's samples, a kernel's vectors, or labels."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.cli.common.source import Source
from cse_compiler.readers import naming
from cse_compiler.readers.limits import as_damage


def read_array(path: str, decimal: str | None, keeps_axes: bool = True) -> Array:
    x: Any
    if keeps_axes and path.lower().endswith(".npy"):  # the matrix reader would merge them
        with naming(path), as_damage(".npy"):
            x = np.load(io.BytesIO(Path(path).read_bytes()), allow_pickle=False)
    else:
        x = Source(path, decimal=decimal).picked().codes
    return np.asarray(x.toarray() if hasattr(x, "toarray") else x)


def read_vectors(path: str, decimal: str | None, columns: int) -> Array:
    """Text cannot tell a vector from a matrix of one row or one column."""
    x = read_array(path, decimal, keeps_axes=False)
    is_text_vector = not path.lower().endswith((".npy", ".npz")) and x.shape in ((1, columns), (columns, 1))
    return x.ravel() if is_text_vector else x


def read_samples(path: str, decimal: str | None, shape: tuple[int, ...]) -> Array:
    """The file has one sample or a batch, in the model's axes or with each sample as a flat row."""
    x, size = read_array(path, decimal), math.prod(shape)
    is_one = x.shape in (shape, (size,), (size, 1), tuple(side for side in shape if side > 1))
    if not x.size or not (is_one or x.shape[1:] in (shape, (size,))):
        raise CompileError(
            f"{path} has shape {x.shape}, but the network takes samples of {shape}, or rows of {size}"
        )
    return x.reshape(-1, *shape)
