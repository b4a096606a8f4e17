"""The matrix or graph that a verb works on."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from cse_compiler.backends.profile import Profile
from cse_compiler.base.arrays import distinct
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.graph import Graph, lower, sum_list_of
from cse_compiler.ir.matrix import check_entries
from cse_compiler.passes.factor_scales import FactorScales
from cse_compiler.passes.manager import check_extent
from cse_compiler.passes.pipeline import parse_pipeline
from cse_compiler.readers import naming, pick
from cse_compiler.readers.dialect import TextOptions, parse_shape
from cse_compiler.readers.file import File
from cse_compiler.readers.formats import read_tensors
from cse_compiler.readers.saved_graphs import read_graph
from cse_compiler.readers.tensor import Tensor

_SAMPLED_ENTRIES = 2**18


@dataclass(frozen=True)
class Source:
    path: str
    tensor: str | None = None
    transpose: bool = False
    dequantize: bool = False
    header: int | None = None
    index_column: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    triplets: int | None = None
    shape: str | None = None

    @property
    def title(self) -> str:
        return Path(self.path).name + ("" if self.tensor is None else f": {self.tensor}")

    @cached_property
    def file(self) -> File:
        return File(
            Path(self.path),
            TextOptions(
                self.header,
                self.index_column,
                self.delimiter,
                self.decimal,
                self.triplets,
                parse_shape(self.shape),
            ),
        )

    @cached_property
    def tensors(self) -> list[Tensor]:
        with naming(self.path):
            return read_tensors(self.file)

    def matrix_of(self, tensor: Tensor) -> Any:
        with naming(self.path):
            matrix = tensor.matrix(self.dequantize)
            check_entries(matrix)
        return matrix.T if self.transpose else matrix

    def matrix(self) -> Any:
        tensors = self.tensors
        with naming(self.path):
            tensor = pick(tensors, self.tensor)
        self.note_scale([tensor])
        return self.matrix_of(tensor)

    def note_scale(self, tensors: list[Tensor]) -> None:
        if not self.dequantize and any(one.scale is not None and np.any(one.scale != 1) for one in tensors):
            warnings.warn(
                "T is the integer codes less the zero point; --dequantize applies the scale", stacklevel=1
            )

    def load(self) -> Any:
        """A Graph if the file holds one, else the matrix."""
        with naming(self.path):
            graph = read_graph(self.file)
        if graph is None:
            matrix = self.matrix()
            _hint_at_quantizing(matrix)
            return matrix
        if self.transpose:
            raise CompileError(f"{self.path} holds a graph, which --transpose does not apply to")
        return graph

    def graph(self, passes: str | None, default: str) -> tuple[Graph, str]:
        """The graph and the pipeline to run on it: a file that is a graph already stays as it is."""
        loaded = self.load()
        if isinstance(loaded, Graph):
            return loaded, passes or "none"
        check_extent(parse_pipeline(passes or default), loaded)
        return lower(loaded), passes or default


def _hint_at_quantizing(matrix: Any) -> None:
    """From a corner of a big matrix: a hint must not hold up a refusal."""
    rows, columns = matrix.shape
    if scipy.sparse.issparse(matrix):
        if rows + columns > _SAMPLED_ENTRIES or matrix.nnz > 16 * _SAMPLED_ENTRIES:
            return
        matrix = matrix.tocsr()[:, : max(1, columns * _SAMPLED_ENTRIES // max(1, matrix.nnz))]
    elif rows * columns > _SAMPLED_ENTRIES:
        width = min(columns, max(16, _SAMPLED_ENTRIES // rows))
        matrix = matrix[: _SAMPLED_ENTRIES // width, :width]
    profile = Profile(FactorScales(rounded=True).rewrite(sum_list_of(lower(matrix)), 0), final=False)
    many_values = len(distinct(profile.flat.weights)) > 16
    if many_values and profile.nonzeros > 2 * profile.columns and profile.pair_repeats < 0.1:
        warnings.warn(
            "values seldom repeat in this matrix, so there is little to share; try `csec quantize`",
            stacklevel=1,
        )
