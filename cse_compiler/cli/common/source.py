"""The matrix, graph or network that a verb works on."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import cse_compiler as cc
from cse_compiler.backends.profile import Profile
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.graph import Graph, lower, sum_list_of
from cse_compiler.ir.matrix import check_entries
from cse_compiler.passes.factor_scales import FactorScales
from cse_compiler.passes.manager import check_extent
from cse_compiler.passes.pipeline import parse_pipeline
from cse_compiler.readers import naming, picked
from cse_compiler.readers.dialect import TextOptions, parse_shape
from cse_compiler.readers.file import File
from cse_compiler.readers.formats import format_of, read_tensors
from cse_compiler.readers.saved_graphs import read_graph
from cse_compiler.readers.tensor import Tensor

_SAMPLED_ENTRIES = 2**18


@dataclass(frozen=True)
class Source:
    """It caches nothing, or the file's content would stay in memory through the compile."""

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
    is_network: bool = False
    output_tensor: tuple[str, ...] = ()
    runtime: str | None = None

    @property
    def title(self) -> str:
        return Path(self.path).name + ("" if self.tensor is None else f": {self.tensor}")

    def _open(self) -> File:
        shape = parse_shape(self.shape)
        text = TextOptions(self.header, self.index_column, self.delimiter, self.decimal, self.triplets, shape)
        return File(Path(self.path), text)

    def tensors(self) -> list[Tensor]:
        with naming(self.path):
            tensors = read_tensors(file := self._open())
        self._note_omissions(file, tensors)
        return tensors

    def picked(self, file: File | None = None) -> Tensor:
        """`file` is for a caller that has opened it already, since a pipe can be read only once."""
        with naming(self.path):
            return picked(file or self._open(), self.tensor)

    def matrix_of(self, tensor: Tensor) -> Any:
        with naming(self.path):
            matrix = tensor.matrix(self.dequantize)
            check_entries(matrix)
        return matrix.T if self.transpose else matrix

    def matrix(self, file: File | None = None) -> Any:
        tensor = self.picked(file := file or self._open())
        self._note_omissions(file, [tensor])
        return self.matrix_of(tensor)

    def _note_omissions(self, file: File, tensors: list[Tensor]) -> None:
        if format_of(file).holds_network:
            warnings.warn(
                "T is only a layer's weights, without any bias or activation; "
                "with --model, `csec run` and `csec compile` take the whole network",
                stacklevel=1,
            )
        if not self.dequantize and any(one.scale is not None and np.any(one.scale != 1) for one in tensors):
            warnings.warn(
                "T is the integer codes less the zero point; --dequantize applies the scale", stacklevel=1
            )

    def load(self) -> Any:
        """A Model for a network, a Graph if the file holds one, and else the matrix."""
        if self.is_network:
            runtime = "litert" if self.runtime is None else self.runtime
            return cc.load_model(self.path, self.output_tensor or None, runtime)
        with naming(self.path):
            graph = read_graph(file := self._open())
        if graph is None:
            matrix = self.matrix(file)
            _hint_at_quantizing(matrix)
            return matrix
        if self.transpose:
            raise CompileError(f"{self.path} holds a graph, which --transpose does not apply to")
        return graph

    def graph(self, passes: str | None, default: str) -> tuple[Any, str]:
        """The Graph or Model, and the pipeline for its matrices. A saved graph stays as it is."""
        loaded = self.load()
        if self.is_network:
            return loaded, passes or default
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
    if _seldom_repeats(matrix):
        warnings.warn(
            "values seldom repeat in this matrix, so there is little to share; try `csec quantize`",
            stacklevel=1,
        )


def _seldom_repeats(matrix: Any) -> bool:
    profile = Profile(FactorScales(rounded=True).rewrite(sum_list_of(lower(matrix)), 0))
    many_values = int(np.count_nonzero(profile.values)) > 16
    return many_values and profile.nonzeros > 2 * profile.columns and profile.pair_repeats < 0.1
