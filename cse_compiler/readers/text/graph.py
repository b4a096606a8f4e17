"""The text form of a graph, as the matrix that it computes."""

from cse_compiler.ir.graph import Graph
from cse_compiler.ir.text import parse_graph
from cse_compiler.readers.file import File
from cse_compiler.readers.tensor import Tensor


def read(file: File) -> list[Tensor]:
    return [Tensor(file.name, graph_in(file).to_sparse())]


def graph_in(file: File) -> Graph:
    return Graph(parse_graph(file.text, from_file=True))
