"""The public face of the IR."""

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.base.limits import Extent
from cse_compiler.ir.convert import from_networkx, to_networkx
from cse_compiler.ir.evaluate import flat_sum_list, matrix_of
from cse_compiler.ir.forms import Form, extent_of_form, written_out
from cse_compiler.ir.matrix import Matrix, Sparse, as_matrix, extent_of_matrix
from cse_compiler.ir.pictures.notebook import graph_html
from cse_compiler.ir.rewrite import Draft
from cse_compiler.ir.row_scales import scales_in_sums
from cse_compiler.ir.stats import Stats, product_constants, stats_of
from cse_compiler.ir.sum_list import SumList
from cse_compiler.ir.text import format_graph, parse_graph
from cse_compiler.ir.verifier import DiGraph, verify

_MAX_DENSE_ENTRIES = 2**31


class Graph:
    """An adder graph for y = T @ x.

    networkx is slow at millions of edges, so a graph stays in arrays until `nx` is first read.
    From then on `nx` is the only copy, and edits to it count.
    """

    def __init__(self, nx: DiGraph) -> None:
        if not isinstance(nx, Form):
            verify(nx)
        self._form: Form | DiGraph = nx

    @classmethod
    def from_text(cls, text: str) -> "Graph":
        """Parse what `to_text` writes."""
        return cls(parse_graph(text))

    @property
    def nx(self) -> DiGraph:
        """The networkx.DiGraph, with edges from operand to user. Each node has an `op`; see docs/ir.md."""
        self._form = digraph_of(self)
        return self._form

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and the columns of T."""
        if isinstance(self._form, Form):
            return self._form.rows, self._form.columns
        return verify(self._form)[0]

    def copy(self) -> "Graph":
        """A graph that can be edited without changing this one."""
        return Graph(self._form if isinstance(self._form, Form) else self._form.copy())

    def stats(self) -> Stats:
        """Count its `adders`, `multiplies`, `shifts`, `shared_sums`, `nonzeros` and `depth`."""
        given = self._node_for_node()
        sum_list = scales_in_sums(given)
        if isinstance(self._form, Form):
            constants = product_constants(sum_list)
        else:
            nodes = self._form.nodes.values()
            constants = np.array(
                [node["value"] for node in nodes if node["op"] == "mul"], sum_list.weights.dtype
            )
        return stats_of(sum_list, constants, matrix_of(given).csr.nnz)

    def to_matrix(self) -> Array:
        """The matrix that the graph computes, as a dense array of T's type."""
        matrix = self._matrix()
        if matrix.csr.shape[0] * matrix.csr.shape[1] > _MAX_DENSE_ENTRIES:
            raise CompileError(f"a dense matrix of shape {matrix.csr.shape} is too big; use to_sparse()")
        dense = np.zeros(matrix.csr.shape, matrix.dtype)
        entries = matrix.csr.tocoo()
        dense[entries.row, entries.col] = entries.data
        return dense

    def to_sparse(self) -> Sparse:
        """The same as a scipy CSR array of int64 or float64."""
        return self._matrix().csr

    def to_text(self) -> str:
        """A line for each node, as in a .cseg file."""
        return format_graph(digraph_of(self))

    def verify(self) -> None:
        """Raise CompileError if the graph breaks a rule of the schema."""
        verify(digraph_of(self))

    def equivalent_to(self, other: object) -> bool:
        """Whether the graph computes exactly `other`, a matrix or another graph."""
        ours = self.to_sparse()
        theirs = other.to_sparse() if isinstance(other, Graph) else as_matrix(other).csr
        if ours.shape != theirs.shape or not np.array_equal(ours.indptr, theirs.indptr):
            return False
        # Python compares an int with a float exactly; numpy would round the int first.
        same = ours.data.tolist() == theirs.data.tolist()
        return bool(same and np.array_equal(ours.indices, theirs.indices))

    def __str__(self) -> str:
        return self.to_text()

    def __repr__(self) -> str:
        sum_list = self._node_for_node()
        return f"<Graph {sum_list.rows}x{sum_list.columns}, {sum_list.adders} adders>"

    def _repr_html_(self) -> str:
        return graph_html(plain_sums_of(self), self.stats())

    def _node_for_node(self) -> SumList:
        return written_out(self._form) if isinstance(self._form, Form) else from_networkx(self._form)

    def _matrix(self) -> Matrix:
        return matrix_of(self._node_for_node())


def lower(matrix: object) -> Graph:
    """The adder graph of a matrix, array-like or scipy sparse, with no sums shared yet.

    A column gets one product for each distinct magnitude other than 1.

    Example:
        >>> import cse_compiler as cc
        >>> cc.lower([[1, 1, 0], [1, 1, -1]]).stats().adders
        3
    """
    return Graph(flat_sum_list(as_matrix(matrix)))


def as_graph(source: object) -> Graph:
    return source if isinstance(source, Graph) else lower(source)


def extent_of(source: object) -> Extent:
    """Of a matrix, a graph or one of its array forms."""
    form = form_of(source) if isinstance(source, Graph) else source
    return extent_of_form(form) if isinstance(form, Form) else extent_of_matrix(source)


def form_of(graph: Graph) -> Form:
    """The graph in arrays: in a compact form if it has one, and otherwise as a canonical sum list."""
    form = graph._form
    return form if isinstance(form, Form) else Draft(from_networkx(form)).finish(inline=False)


def sum_list_of(graph: Graph) -> SumList:
    return written_out(form_of(graph))


def plain_sums_of(graph: Graph) -> SumList:
    """The same with the row scales as sums, as the networkx form has them."""
    return scales_in_sums(sum_list_of(graph))


def digraph_of(graph: Graph) -> DiGraph:
    """The networkx form for reading only; unlike `graph.nx`, the graph keeps its fast arrays."""
    return to_networkx(written_out(graph._form)) if isinstance(graph._form, Form) else graph._form
